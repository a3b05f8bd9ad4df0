//! What a directive is, and finding one by name.

use super::Config;
use super::table::EFFECTIVE;
use super::values::{Parsed, Word};
use crate::resp::{printable, split_words};
use std::sync::LazyLock;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Trait: u8 {
        /// CONFIG SET cannot change it.
        const FIXED = 1;
        /// Its value is several words, which may also come as one.
        const WORDS = 1 << 1;
        /// CONFIG SET can change it only as `enable-protected-configs` allows.
        const PROTECTED = 1 << 2;
        /// Its value never shows in an error.
        const SECRET = 1 << 3;
        /// In a file, each line adds to the value, and an empty one clears it.
        const CUMULATIVE = 1 << 4;
    }
}

#[derive(Clone, Copy)]
pub struct Directive {
    /// The current name, then older ones.
    pub names: &'static [&'static str],
    pub traits: Trait,
    pub(super) access: Access,
}

#[derive(Clone, Copy)]
pub(super) enum Access {
    Field {
        get: fn(&Config) -> Vec<u8>,
        set: fn(&mut Config, &[Word]) -> Parsed<()>,
    },
    /// It tunes something that this server does not have. Any value is kept, and has no effect.
    Ignored {
        default: &'static str,
    },
}

impl Directive {
    pub fn get(&self, config: &Config) -> Vec<u8> {
        match self.access {
            Access::Field { get, .. } => get(config),
            Access::Ignored { default } => config.ignored.get(self.names[0]).map_or(default.into(), Vec::clone),
        }
    }

    pub fn apply(&self, config: &mut Config, words: &[Word]) -> Parsed<()> {
        match (self.access, words) {
            (Access::Field { set, .. }, [joined]) if self.traits.contains(Trait::WORDS) => {
                set(config, &split_words(joined).ok_or("unbalanced quotes")?)
            }
            (Access::Field { set, .. }, _) => set(config, words),
            (Access::Ignored { .. }, []) => Err(super::values::WRONG_COUNT.into()),
            (Access::Ignored { .. }, _) => {
                config.ignored.insert(self.names[0], words.join(&b' '));
                Ok(())
            }
        }
    }

    pub fn has_effect(&self) -> bool {
        matches!(self.access, Access::Field { .. })
    }

    pub(super) const fn with(self, traits: Trait) -> Self {
        Self { traits: self.traits.union(traits), ..self }
    }
}

/// Those with an effect come first.
pub fn directives() -> impl Iterator<Item = &'static Directive> {
    static IGNORED: LazyLock<Vec<Directive>> = LazyLock::new(|| {
        let read = |line: &'static str| {
            let (name, default) = line.split_once(' ').unwrap_or((line, ""));
            let traits = if name.ends_with("-pass") { Trait::SECRET } else { Trait::empty() };
            Directive { names: Vec::leak(vec![name]), traits, access: Access::Ignored { default } }
        };
        include_str!("ignored.txt").lines().map(read).collect()
    });
    EFFECTIVE.iter().chain(super::tls::DIRECTIVES).chain(&*IGNORED)
}

pub fn find_directive(name: &[u8]) -> Option<&'static Directive> {
    directives().find(|directive| directive.names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes())))
}

pub(super) fn describe_unknown(name: &[u8]) -> String {
    let typed = printable(name).to_lowercase();
    let names = directives().flat_map(|directive| directive.names).chain(&["include"]);
    let nearest = names.min_by_key(|known| strsim::damerau_levenshtein(&typed, known)).expect("there are some");
    format!("unknown directive '{}'; the nearest is '{nearest}'", printable(name))
}
