//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// Takes time in proportion to the product of the two lengths at worst, and no stack.
pub fn matches_glob(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Only the latest star ever needs to swallow more.
    let mut after_star = None;
    while let Some((byte, rest)) = text.split_first() {
        if let [b'*', following @ ..] = pattern {
            pattern = following;
            after_star = Some((pattern, text));
        } else if let Some(following) = match_one(pattern, *byte) {
            (pattern, text) = (following, rest);
        } else if let Some((retried, [_, unswallowed @ ..])) = after_star {
            (pattern, text) = (retried, unswallowed);
            after_star = Some((pattern, text));
        } else {
            return false;
        }
    }
    pattern.iter().all(|byte| *byte == b'*')
}

/// The pattern after its first element, if that matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => match_class(class, byte, false),
        [b'[', class @ ..] => match_class(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn match_class(mut class: &[u8], byte: u8, must_be_member: bool) -> Option<&[u8]> {
    let mut is_member = false;
    loop {
        let (one_end, other_end, rest) = match class {
            [b']', rest @ ..] | rest @ [] => return (is_member == must_be_member).then_some(rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_member |= (one_end.min(other_end)..=one_end.max(other_end)).contains(&&byte);
        class = rest;
    }
}
