//! Macros that declare a directive.

/// `directive!(names => field, kind)`, or with closures that read the words and print the value.
macro_rules! directive {
    ($($name:literal)|+ => $($field:ident).+, yes_or_no) => {
        directive!($($name)|+ => $($field).+, |words, _| values::yes_or_no(words)?, |on| if *on { "yes" } else { "no" })
    };
    ($($name:literal)|+ => $($field:ident).+, text) => {
        directive!($($name)|+ => $($field).+, |words, _| values::only(words)?.into(), |text| text.clone())
    };
    ($($name:literal)|+ => $($field:ident).+, seconds $range:expr) => {
        directive!($($name)|+ => $($field).+,
            |words, _| Duration::from_secs(values::integer(words, $range)? as u64), |time| time.as_secs().to_string())
    };
    ($($name:literal)|+ => $($field:ident).+, choice $choices:expr) => {
        directive!($($name)|+ => $($field).+,
            |words, _| values::choice(words, $choices)?, |value| values::name_of_choice(*value, $choices))
    };
    ($($name:literal)|+ => $($field:ident).+, |$words:ident, $old:pat_param| $read:expr, |$value:ident| $show:expr) => {
        Directive {
            names: &[$($name),+],
            traits: Trait::empty(),
            access: Access::Field {
                get: |config| {
                    let $value = &config.$($field).+;
                    $show.into()
                },
                set: |config, $words| {
                    let $old = &config.$($field).+;
                    config.$($field).+ = $read;
                    Ok(())
                },
            },
        }
    };
    ($($name:literal)|+ => $($field:ident).+, $number:ident $range:expr) => {
        directive!($($name)|+ => $($field).+, |words, _| values::$number(words, $range)? as _, |number| number.to_string())
    };
}

/// A directive whose other values would promise something that this server does not do.
macro_rules! only {
    ($($name:literal)|+ => $value:literal, $reason:literal) => {
        Directive {
            names: &[$($name),+],
            traits: Trait::empty(),
            access: Access::Field {
                get: |_| $value.into(),
                set: |_, words| match values::only(words)?.eq_ignore_ascii_case($value.as_bytes()) {
                    true => Ok(()),
                    false => Err(concat!("only '", $value, "' is supported: ", $reason).into()),
                },
            },
        }
    };
}
