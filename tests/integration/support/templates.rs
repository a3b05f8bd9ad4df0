//! Seeded random commands, from the files in `templates/`.
//!
//! A file holds families, between blank lines, and a family holds templates, between `; `. In a word,
//! `#n` stands for a number below n. `words.txt` says what the other lower-case words stand for.

use std::collections::HashMap;

pub const COMMON: &str = include_str!("../templates/common.txt");
pub const EFFECTS: &str = include_str!("../templates/effects.txt");
pub const FIELD_DEADLINES: &str = include_str!("../templates/field_deadlines.txt");
pub const REDIS_8: &str = include_str!("../templates/redis_8.txt");
pub const VALKEY_9: &str = include_str!("../templates/valkey_9.txt");
const BLOCKING: &str = include_str!("../templates/blocking.txt");

/// With these, collections take their large forms after a few members.
pub const SMALL_LIMITS: &str = "--hash-max-ziplist-entries 3 --zset-max-ziplist-entries 3 --set-max-intset-entries 3 \
    --list-max-ziplist-size 3 --stream-node-max-entries 3";

pub struct Generator {
    pub random: fastrand::Rng,
    kinds: HashMap<&'static str, Vec<&'static str>>,
    families: Vec<Vec<&'static str>>,
}

fn lines(text: &'static str) -> impl Iterator<Item = &'static str> {
    text.lines().filter(|line| !line.starts_with('#'))
}

fn family(text: &'static str) -> Vec<&'static str> {
    lines(text).flat_map(|line| line.split("; ")).collect()
}

impl Generator {
    pub fn new(seed: u64, files: &[&'static str]) -> Self {
        let kinds = lines(include_str!("../templates/words.txt")).map(|line| line.split_once(':').unwrap());
        Self {
            random: fastrand::Rng::with_seed(seed),
            kinds: kinds.map(|(kind, choices)| (kind, choices.trim().split('|').collect())).collect(),
            families: files.iter().flat_map(|file| file.split("\n\n")).map(family).collect(),
        }
    }

    /// About that many commands of two families, so that they build on each other, and some transactions.
    pub fn commands(&mut self, count: usize) -> Vec<String> {
        let pool = [(); 2].map(|()| self.random.choice(&self.families).unwrap().clone());
        let (mut commands, queued) = (Vec::new(), [&pool[0][..], &pool[1], &family(BLOCKING)].concat());
        while commands.len() < count {
            let templates = match self.random.u8(..40) {
                0 => vec!["WATCH any any"],
                1 | 2 => {
                    // DEBUG would run after the transaction's other commands.
                    let body = self.random.choose_multiple(queued.iter().filter(|it| !it.starts_with("DEBUG")), 4);
                    ["MULTI"].into_iter().chain(body.into_iter().copied()).chain(["EXEC"]).collect()
                }
                _ => vec![*self.random.choice(&pool[usize::from(commands.len() % 2 == 0)]).unwrap()],
            };
            commands.extend(templates.into_iter().map(|template| self.fill_in(template)));
        }
        commands
    }

    pub fn fill_in(&mut self, template: &str) -> String {
        let mut filled = Vec::new();
        for word in template.split(' ') {
            let (kind, is_optional) = word.strip_suffix('?').map_or((word, false), |kind| (kind, true));
            match self.kinds.get(kind).map(|choices| choices[self.random.usize(..choices.len())]) {
                Some(_) if is_optional && self.random.bool() => {}
                Some(choice) => filled.push(self.fill_in(choice)),
                None => filled.push(self.fill_numbers(word)),
            }
        }
        filled.join(" ")
    }

    fn fill_numbers(&mut self, word: &str) -> String {
        let mut parts = word.split('#');
        let first = parts.next().unwrap().to_owned();
        parts.fold(first, |filled, part| {
            let (digits, rest) = part.split_at(part.bytes().take_while(u8::is_ascii_digit).count());
            let number = digits.parse().map_or("#".into(), |bound: u32| self.random.u32(..bound).to_string());
            format!("{filled}{number}{rest}")
        })
    }
}
