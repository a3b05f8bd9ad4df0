//! Splits a line into words, with the quoting that inline commands and config files share.

/// Returns `None` if a quote is left open or has more text right behind it.
pub fn split_words(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = &line[line.iter().take_while(|byte| is_space(**byte)).count()..];
        if line.is_empty() {
            return Some(words);
        }
        let is_end = |byte: &u8| matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | b'"' | b'\'');
        let bare = line.iter().position(is_end).unwrap_or(line.len());
        let mut word = line[..bare].to_vec();
        line = &line[bare..];
        if let [quote @ (b'"' | b'\''), quoted @ ..] = line {
            line = read_quoted(*quote, quoted, &mut word)?;
            if line.first().is_some_and(|byte| !is_space(*byte)) {
                return None;
            }
        }
        words.push(word);
    }
}

/// The word in a form that `split_words` reads back, and that is all printable ASCII.
pub fn quote_word(word: &[u8]) -> Vec<u8> {
    if !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte)) {
        return word.into();
    }
    format!("\"{}\"", word.escape_ascii()).into()
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Returns what follows the closing quote.
fn read_quoted<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, used) = match (quote, text) {
            (_, []) => return None,
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (b'"', [b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, 4)
            }
            (b'"', [b'\\', letter, ..]) => (unescape(*letter), 2),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (_, [byte, ..]) => (*byte, 1),
        };
        word.push(byte);
        text = &text[used..];
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
