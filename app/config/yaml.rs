//! Parses YAML within limits, and finds the line of a key.
//!
//! A first pass follows every alias and stores nothing, so a file that would expand without bound is
//! refused before any of it is built.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::hint;

const MOST_DEPTH: usize = 16;
const MOST_VALUES: usize = 50_000;
const MOST_EXPANDED_BYTES: usize = 1 << 20;
/// The parser's time for each token grows with the number of open brackets, and is spent before the depth
/// check can run, so the brackets are counted first.
const MOST_BRACKETS: usize = 2048;

/// Why a text was refused.
pub struct Error {
    pub line: Option<usize>,
    pub message: String,
}

impl From<serde_yaml::Error> for Error {
    fn from(error: serde_yaml::Error) -> Self {
        let mut message = error.to_string();
        if let Some(at) = error.location() {
            message = message.replacen(&format!(" at line {} column {}", at.line(), at.column()), "", 1);
        }
        if message.contains("cannot start any token") || message.contains("tab character") {
            message += "; indent with spaces, not tabs, and quote a value that starts with punctuation";
        }
        Self { line: error.location().map(|at| at.line()), message: hint::improve(&message) }
    }
}

/// Reads `text` as a `T`.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    if text.matches(['[', '{']).count() > MOST_BRACKETS {
        return Err(Error {
            line: None,
            message: format!("the file opens more than {MOST_BRACKETS} brackets"),
        });
    }
    for (index, line) in text.lines().flat_map(|line| line.split('\r')).enumerate() {
        check_spacing(line).map_err(|message| Error { line: Some(index + 1), message: message.into() })?;
    }
    Walk::default().deserialize(serde_yaml::Deserializer::from_str(text))?;
    Ok(serde_yaml::from_str(text)?)
}

/// Refuses the characters that the parser and an editor see differently.
fn check_spacing(line: &str) -> Result<(), &'static str> {
    let code = line.split('#').next().unwrap_or(line);
    // The parser treats these as line breaks, so it would parse the rest of a comment as YAML.
    if line.contains(['\u{85}', '\u{2028}', '\u{2029}']) {
        Err("this line has a Unicode line separator; type a plain line break")
    } else if code.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        Err("this line has a no-break or other Unicode space; type a plain one")
    } else {
        Ok(())
    }
}

/// The line of `key`, or of its nearest parent if the text lacks it.
pub fn line_of(text: &str, key: &str) -> Option<usize> {
    // The parser reports positions only in errors, so the walk fails on purpose when it reaches the key.
    let mut walk = Walk { sought: Some(key), ..Walk::default() };
    match walk.deserialize(serde_yaml::Deserializer::from_str(text)) {
        Err(error) => Some(error.location()?.line()),
        Ok(()) => line_of(text, &key[..key.rfind(['.', '['])?]),
    }
}

/// Visits every value of a document.
#[derive(Default)]
struct Walk<'a> {
    sought: Option<&'a str>,
    key: String,
    depth: usize,
    values: usize,
    bytes: usize,
}

impl Walk<'_> {
    /// Accounts for one value or key of `bytes`.
    fn meet<E: de::Error>(&mut self, bytes: usize) -> Result<(), E> {
        self.values += 1;
        self.bytes += bytes;
        if self.sought == Some(&self.key) {
            Err(E::custom("found"))
        } else if self.depth > MOST_DEPTH {
            Err(E::custom(format_args!("the file nests deeper than {MOST_DEPTH} levels")))
        } else if self.values > MOST_VALUES || self.bytes > MOST_EXPANDED_BYTES {
            Err(E::custom(format_args!(
                "with its aliases expanded, the file has more than {MOST_VALUES} values or {} MiB of text",
                MOST_EXPANDED_BYTES >> 20
            )))
        } else {
            Ok(())
        }
    }
}

impl<'de> DeserializeSeed<'de> for &mut Walk<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident($kind:ty)),+) => {
        $(fn $visit<E: de::Error>(self, _: $kind) -> Result<(), E> { self.meet(0) })+
    };
}

impl<'de> Visitor<'de> for &mut Walk<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a value without a !tag")
    }

    scalars!(visit_bool(bool), visit_f64(f64));
    scalars!(visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128));

    /// Refuses an empty value. Treating it as the default would, for a key file, turn authentication off.
    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Err(E::custom("the value is empty or null: give one, or leave the key out"))
    }

    fn visit_none<E: de::Error>(self) -> Result<(), E> {
        Err(E::custom("the file is empty"))
    }

    /// Refuses control characters. A path would keep the line break that ends a YAML block scalar, and a C
    /// string would be cut off at a NUL.
    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        if text.contains(char::is_control) {
            return Err(E::custom("the value has a line break or another control character"));
        }
        self.meet(text.len())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.meet(0)?;
        let outer = self.key.len();
        self.depth += 1;
        for index in 0.. {
            self.key += &format!("[{index}]");
            let item = items.next_element_seed(&mut *self)?;
            self.key.truncate(outer);
            if item.is_none() {
                break;
            }
        }
        self.depth -= 1;
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        self.meet(0)?;
        let outer = self.key.len();
        let mut seen = HashSet::new();
        self.depth += 1;
        while entries.next_key_seed(Key { walk: self, seen: &mut seen })?.is_some() {
            entries.next_value_seed(&mut *self)?;
            self.key.truncate(outer);
        }
        self.depth -= 1;
        Ok(())
    }
}

/// Visits the key of a map's entry, and steps into it.
struct Key<'a, 'b> {
    walk: &'a mut Walk<'b>,
    seen: &'a mut HashSet<String>,
}

impl<'de> DeserializeSeed<'de> for Key<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<(), E> {
        if name == "<<" {
            return Err(E::custom("merge keys (`<<`) are not supported: write the keys out"));
        }
        if !self.seen.insert(name.to_owned()) {
            return Err(E::custom(format_args!("the key `{name}` is given twice")));
        }
        if !self.walk.key.is_empty() {
            self.walk.key.push('.');
        }
        self.walk.key += name;
        self.walk.meet(name.len())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn refusal(text: &str) -> String {
        let error = parse::<Value>(text).unwrap_err();
        format!("{}: {}", error.line.unwrap(), error.message)
    }

    #[test]
    fn a_value_holds_no_control_character() {
        for value in [">\n  disk.img\n", "|\n  disk.img\n", r#""disk\0.img""#, r#""C:\temp""#] {
            assert!(refusal(&format!("a: 1\npath: {value}")).starts_with("2: path: the value has a line"));
        }
        assert_eq!(parse("path: >-\n  disk.img\n").ok(), Some(json!({"path": "disk.img"})));
    }

    #[test]
    fn no_part_of_a_comment_is_obeyed() {
        for separator in ['\u{85}', '\u{2028}', '\u{2029}'] {
            let text = format!("a: 1\n# never{separator}format: true\n");
            assert!(refusal(&text).starts_with("2: this line has a Unicode line separator"));
        }
        assert_eq!(parse("a: 1 # 8\u{a0}GiB\n").ok(), Some(json!({"a": 1})));
    }

    #[test]
    fn an_odd_space_is_found_after_any_line_ending() {
        for end in ["\n", "\r\n", "\r"] {
            assert!(
                refusal(&format!("# note{end}a:\u{a0}1{end}")).starts_with("2: this line has a no-break")
            );
        }
    }
}
