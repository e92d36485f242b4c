//! Sums up warnings and errors that repeat.
//!
//! Two messages are of one kind if they come from one place and differ only in numbers.

use std::collections::BTreeMap;

/// The messages of a kind that are printed before the rest are only counted.
const PRINTED: u64 = 5;
const MOST_KINDS: usize = 256;

/// A message, with where it comes from.
#[derive(Clone)]
pub(super) struct Line {
    pub level: i32,
    pub origin: String,
    pub text: String,
}

struct Kind {
    printed: u64,
    held_back: u64,
    last: Line,
}

pub(super) struct Repeats(BTreeMap<(String, String), Kind>);

/// `text` without its numbers. Digits within a name, as in `disk2`, stay.
fn shape(text: &str) -> String {
    let is_number = |word: &&str| word.starts_with(|c: char| c.is_ascii_digit());
    text.split(|c: char| c.is_whitespace() || ":=(,".contains(c)).filter(|word| !is_number(word)).collect()
}

impl Repeats {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// Whether to print the line now.
    pub fn admit(&mut self, line: &Line) -> bool {
        let mut key = (line.origin.clone(), shape(&line.text));
        if self.0.len() >= MOST_KINDS && !self.0.contains_key(&key) {
            key.1.clear();
        }
        let kind = self.0.entry(key).or_insert_with(|| Kind { printed: 0, held_back: 0, last: line.clone() });
        if kind.printed < PRINTED {
            kind.printed += 1;
            return true;
        }
        (kind.held_back, kind.last) = (kind.held_back + 1, line.clone());
        false
    }

    /// Ends a period, and returns a line for each kind that had messages held back. Those kinds stay held back.
    pub fn sum_up(&mut self) -> Vec<Line> {
        self.0.retain(|_, kind| kind.held_back > 0);
        let sum = |kind: &mut Kind| Line {
            text: format!(
                "repeated {} more times, last as: {}",
                std::mem::take(&mut kind.held_back),
                kind.last.text
            ),
            ..kind.last.clone()
        };
        self.0.values_mut().map(sum).collect()
    }
}
