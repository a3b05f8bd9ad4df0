use super::*;
use proptest::collection::vec;
use proptest::prelude::*;

type Request = Vec<Vec<u8>>;

/// Feeds `wire` in pieces of `step` bytes, and drops what is consumed, as a connection does.
fn parse_all(wire: &[u8], step: usize) -> (Vec<Request>, Option<ProtocolError>) {
    let (mut parser, mut spans) = (RequestParser::default(), Vec::new());
    let (mut held, mut requests) = (Vec::new(), Vec::new());
    for piece in wire.chunks(step) {
        held.extend_from_slice(piece);
        let mut at = 0;
        loop {
            let parsed = parser.parse(&held, at, Limits::NONE, &mut spans);
            let (end, source, passed_on) = match &parsed {
                Err(_) => return (requests, parsed.err()),
                Ok(Parsed::Incomplete) => break,
                Ok(Parsed::Nothing { end }) => {
                    at = *end;
                    continue;
                }
                Ok(Parsed::Request { end }) => (*end, &held[..], &held[at..*end]),
                Ok(Parsed::Rewritten { end, canonical }) => (*end, &canonical[..], &canonical[..]),
            };
            let request: Request = spans.iter().map(|span| source[span.range()].to_vec()).collect();
            assert_eq!(passed_on, encode_command(&request), "replicas get canonical bytes only");
            requests.push(request);
            at = end;
        }
        held.drain(..at);
    }
    (requests, None)
}

fn requests() -> impl Strategy<Value = Vec<Request>> {
    vec(vec(vec(any::<u8>(), 0..150), 1..12), 1..6)
}

proptest! {
    #[test]
    fn requests_survive_any_split(requests in requests(), step in 1usize..400) {
        let wire: Vec<u8> = requests.iter().flat_map(|request| encode_command(request)).collect();
        prop_assert_eq!(parse_all(&wire, step), (requests, None));
    }

    #[test]
    fn damaged_input_reads_the_same_whole_or_byte_by_byte(
        requests in requests(),
        damage in vec((any::<prop::sample::Index>(), prop::sample::select(&b"*$\r\n-019 \"x"[..])), 1..6),
    ) {
        let mut wire: Vec<u8> = requests.iter().flat_map(|request| encode_command(request)).collect();
        for (index, byte) in damage {
            *index.get_mut(&mut wire) = byte;
        }
        prop_assert_eq!(parse_all(&wire, wire.len()), parse_all(&wire, 1));
    }

    #[test]
    fn quoted_inline_words_carry_any_byte(words in vec(vec(any::<u8>(), 0..20), 1..5)) {
        let quote = |word: &Vec<u8>| {
            format!("\"{}\" ", word.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>())
        };
        let line = words.iter().map(quote).collect::<String>() + "\r\n";
        prop_assert_eq!(parse_all(line.as_bytes(), 7), (vec![words], None));
    }
}
