//! The reference pages list exactly what the server has.

use crate::support::*;
use std::collections::BTreeSet;

#[test]
fn the_command_reference_is_the_command_table() {
    fn rows(docs: &Value, table: &mut String) {
        for [name, fields] in docs.items().as_chunks().0 {
            *table +=
                &format!("| `{}` | {} |\n", name.text().to_uppercase().replace('|', " "), fields.items()[1].text());
            fields.items().get(5).inspect(|subcommands| rows(subcommands, table));
        }
    }
    let mut table = String::from("| --- | --- |\n");
    rows(&Server::tributary(1, "").call("COMMAND DOCS"), &mut table);
    assert!(include_str!("../../docs/commands.md").ends_with(&table), "docs/commands.md must end with:\n{table}");
}

#[test]
fn the_configuration_page_names_every_directive() {
    let settings = Server::tributary(1, "").call("CONFIG GET *");
    let known: BTreeSet<_> = settings.items().iter().step_by(2).map(Value::text).collect();
    let first_cells = include_str!("../../docs/configuration.md")
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split(" |").next());
    let listed: BTreeSet<_> =
        first_cells.flat_map(|cell| cell.split(", ")).map(|name| name.trim_matches('`').to_owned()).collect();
    let ignored =
        include_str!("../../src/config/ignored.txt").lines().map(|line| line.split(' ').next().unwrap().into());
    assert_eq!(listed.into_iter().chain(ignored).collect::<BTreeSet<_>>(), known);
}
