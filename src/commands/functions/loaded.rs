//! The libraries as they are in the interpreter. The keyspace has their source, which is what counts.

use crate::commands::{Error, Outcome};
use crate::keyspace::{Blob, Libraries};
use crate::lua::{self, Dialect, Function, Host, Interpreter};
use crate::resp::{Args, Protocol, printable, split_words};
use crate::runtime::clock;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};
use tracing::warn;

/// A library's top level only has to register its functions.
const LOAD_TIME_MAX: Duration = Duration::from_millis(500);

pub struct Loaded {
    pub interpreter: Interpreter,
    pub libraries: BTreeMap<Blob, Vec<Function>>,
    /// By name in lower case, with the library's.
    functions: HashMap<Vec<u8>, (Blob, Function)>,
}

impl Loaded {
    pub fn of(sources: &Libraries) -> Self {
        let interpreter = Interpreter::new(Dialect::Function);
        let mut loaded = Self { interpreter, libraries: BTreeMap::new(), functions: HashMap::new() };
        for (name, source) in sources {
            let functions = loaded.compile_inherited(name, source);
            loaded.add(name.clone(), functions);
        }
        loaded
    }

    pub fn find(&self, name: &[u8]) -> Option<&(Blob, Function)> {
        self.functions.get(&name.to_ascii_lowercase())
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// Its functions must be added or released.
    pub fn compile(&mut self, source: &[u8]) -> Outcome<Vec<Function>> {
        let mut host = LoadHost { deadline: clock::now() + LOAD_TIME_MAX };
        let functions = self.interpreter.load_library(read_header(source)?.1, &mut host).map_err(Error::new)?;
        if functions.is_empty() { Err(Error::fixed("ERR No functions registered")) } else { Ok(functions) }
    }

    /// Another server's library may use what only its version has. It is kept and handed on all the same.
    pub fn compile_inherited(&mut self, name: &[u8], source: &[u8]) -> Vec<Function> {
        let complain =
            |error: &Error| warn!("The library '{}' cannot be run here: {}", printable(name), printable(error.text()));
        self.compile(source).inspect_err(complain).unwrap_or_default()
    }

    pub fn add(&mut self, library: Blob, functions: Vec<Function>) {
        let entry = |function: &Function| (function.name.to_ascii_lowercase(), (library.clone(), function.clone()));
        self.functions.extend(functions.iter().map(entry));
        self.libraries.insert(library, functions);
    }

    pub fn remove(&mut self, library: &[u8]) {
        self.functions.retain(|_, (owner, _)| **owner != *library);
        self.interpreter.release(&self.libraries.remove(library).unwrap_or_default());
    }
}

/// The name that a library's first line gives, and the code after it.
pub fn read_header(source: &[u8]) -> Outcome<(Blob, &[u8])> {
    const INVALID: Error = Error::fixed("ERR Invalid library metadata");
    let rest = source.strip_prefix(b"#!").ok_or(Error::fixed("ERR Missing library metadata"))?;
    let (line, code) = source.split_at(2 + memchr::memchr(b'\n', rest).ok_or(INVALID)?);
    let (words, mut name) = (split_words(line).ok_or(INVALID)?, None);
    for word in &words[1..] {
        let value = word.split_at_checked("name=".len()).filter(|(label, _)| label.eq_ignore_ascii_case(b"name="));
        let (_, value) = value.ok_or_else(|| Error::quoting("ERR Invalid metadata value given: ", word, ""))?;
        if name.replace(value).is_some() {
            return Err(Error::fixed("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or(Error::fixed("ERR Library name was not given"))?;
    lua::check_name(name).map_err(|problem| Error::new(format!("ERR {problem}")))?;
    if !words[0].eq_ignore_ascii_case(b"#!lua") {
        return Err(Error::quoting("ERR Engine '", &words[0][2..], "' not found"));
    }
    Ok((name.into(), code))
}

/// A library that loads sees none of the API that would lead to its other methods.
struct LoadHost {
    deadline: Instant,
}

impl Host for LoadHost {
    fn call(&mut self, _: Args, _: Protocol) -> &[u8] {
        b"-ERR a library cannot call commands as it loads\r\n"
    }

    fn may_call(&self, _: Args) -> Option<bool> {
        Some(false)
    }

    fn set_targets(&mut self, _: bool, _: bool) {}

    fn check_in(&mut self) -> Result<(), &'static str> {
        if clock::now() < self.deadline { Ok(()) } else { Err("ERR FUNCTION LOAD timeout") }
    }

    fn is_replayed(&self) -> bool {
        false
    }
}
