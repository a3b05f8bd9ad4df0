//! A scenario in TOML. Each key is the option of that name, so one parser checks both.

use super::Request;
use crate::config::Document;
use crate::runtime::files;
use clap::Parser;
use clap::error::ErrorKind;
use std::ffi::OsString;
use std::path::Path;
use toml::{Table, Value};

pub fn read(path: &Path, overrides: Vec<OsString>) -> Result<Request, String> {
    let blame = |problem: String| format!("{}: {problem}", path.display());
    let bytes = files::read(path).map_err(|error| blame(error.to_string()))?;
    let lines = Document::decode(&bytes).lines;
    let text: String =
        lines.iter().map(|line| format!("{}\n", String::from_utf8_lossy(line.trim_ascii_end()))).collect();
    let arguments = arguments_in(&text).map_err(blame)?.into_iter().map(OsString::from);
    Request::try_parse_from(arguments.chain(overrides)).map_err(|error| {
        if error.kind() == ErrorKind::DisplayHelp {
            error.exit();
        }
        let text = error.to_string();
        let cause: Vec<_> = text.lines().map(str::trim).take_while(|line| !line.is_empty()).collect();
        blame(cause.join(" ").trim_start_matches("error: ").into())
    })
}

fn arguments_in(text: &str) -> Result<Vec<String>, String> {
    let mut table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line =
            error.span().map_or(1, |span| text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1);
        format!("line {line}: {}", error.message().replace('\n', ", "))
    })?;
    let scenario = table.remove("scenario");
    let scenario = scenario.as_ref().and_then(Value::as_str).filter(|name| *name != "run" && !name.starts_with('-'));
    let mut arguments = vec!["bench".into(), scenario.ok_or("it needs a line such as: scenario = \"storm\"")?.into()];
    for (key, value) in table {
        let flag = format!("--{}", key.replace('_', "-"));
        match value {
            Value::Boolean(is_on) => arguments.extend(is_on.then_some(flag)),
            Value::Array(items) => arguments.extend(items.iter().map(|item| format!("{flag}={}", spell(item)))),
            value => arguments.push(format!("{flag}={}", spell(&value))),
        }
    }
    Ok(arguments)
}

fn spell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Table(pairs) => {
            pairs.iter().map(|(name, value)| format!("{name}={}", spell(value))).collect::<Vec<_>>().join(",")
        }
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        other => other.type_str().into(),
    }
}
