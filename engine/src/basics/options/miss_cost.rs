//! The option `miss_cost`: the word `measured`, or a number.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::OptionError;

const MEASURED: &str = "measured";
const VALID: &str = "`measured`, or a number from 0.000001 to 1000000";

/// What a missed block of a volume costs, relative to the cache's other volumes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum MissCost {
    /// Its disk's time, as a multiple of a random miss on the quickest measured disk.
    #[default]
    Measured,
    /// This much, for random and sequential misses alike.
    Set(f64),
}

fn refusal(value: &dyn fmt::Display) -> OptionError {
    OptionError { key: "miss_cost", value: value.to_string(), valid: VALID.into() }
}

impl MissCost {
    pub(crate) fn check(self) -> Result<Self, OptionError> {
        match self {
            Self::Set(cost) if !(1e-6..=1e6).contains(&cost) => Err(refusal(&cost)),
            _ => Ok(self),
        }
    }
}

impl fmt::Display for MissCost {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Measured => out.write_str(MEASURED),
            Self::Set(cost) => cost.fmt(out),
        }
    }
}

impl FromStr for MissCost {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        if text.trim().eq_ignore_ascii_case(MEASURED) {
            return Ok(Self::Measured);
        }
        Self::Set(text.trim().parse().map_err(|_| refusal(&text))?).check()
    }
}

impl Serialize for MissCost {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Measured => out.serialize_str(MEASURED),
            Self::Set(cost) => out.serialize_f64(cost),
        }
    }
}

impl<'de> Deserialize<'de> for MissCost {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(WordOrNumber)
    }
}

struct WordOrNumber;

impl Visitor<'_> for WordOrNumber {
    type Value = MissCost;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(VALID)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<MissCost, E> {
        text.parse().map_err(|_| E::invalid_value(Unexpected::Str(text), &self))
    }

    fn visit_f64<E: de::Error>(self, cost: f64) -> Result<MissCost, E> {
        Ok(MissCost::Set(cost))
    }

    fn visit_u64<E: de::Error>(self, cost: u64) -> Result<MissCost, E> {
        Ok(MissCost::Set(cost as f64))
    }

    fn visit_i64<E: de::Error>(self, cost: i64) -> Result<MissCost, E> {
        Ok(MissCost::Set(cost as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_word_and_positive_numbers_are_taken() {
        assert_eq!(" Measured".parse(), Ok(MissCost::Measured));
        assert_eq!("2.5".parse(), Ok(MissCost::Set(2.5)));
        for text in ["0", "-1", "nan", "inf", "1e7", "slow", ""] {
            let message = text.parse::<MissCost>().unwrap_err().to_string();
            assert!(message.starts_with("miss_cost is") && message.ends_with(VALID), "{message}");
        }
    }
}
