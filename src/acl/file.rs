//! The ACL file: a line for each user, whose words are never quoted.

use crate::config::Document;
use crate::config::values::Word;
use crate::runtime::files;
use std::io;
use std::path::Path;

/// What follows `user` on each line, with the line's place.
pub fn read(path: &Path) -> Result<Vec<(Vec<Word>, String)>, String> {
    let bytes = files::read(path).map_err(|error| format!("Error loading ACLs, opening file {path:?}: {error}"))?;
    let mut lines = Vec::new();
    for (number, line) in (1..).zip(Document::decode(&bytes).lines) {
        let place = format!("{}, line {number}", path.display());
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match words.next() {
            None | Some([b'#', ..]) => {}
            Some(first) if first.eq_ignore_ascii_case(b"user") => lines.push((words.map(Word::from).collect(), place)),
            Some(_) => return Err(format!("{place}: should start with user keyword followed by the username")),
        }
    }
    Ok(lines)
}

pub fn write(path: &Path, users: impl Iterator<Item = Vec<Word>>) -> io::Result<()> {
    files::replace(
        path,
        &users.flat_map(|words| [b"user ", &words.join(&b' ')[..], b"\n"].concat()).collect::<Vec<_>>(),
    )
}
