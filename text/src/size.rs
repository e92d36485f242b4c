//! Sizes as people write them.
//!
//! Units follow GNU tools: `8G` and `8GiB` are powers of 1024, `8GB` is a power of 1000, and a bare
//! number is bytes. Letter case does not matter.

const PREFIXES: &str = "KMGTPE";

/// Why a size could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    /// It is not a number with a known unit.
    #[error("{0:?} is not a size; write one like 4096, 512MiB, 1.5G or 8TB")]
    Malformed(String),
    /// It does not fit in 64 bits.
    #[error("{0:?} is too large; a size must be below 16 EiB")]
    TooLarge(String),
}

/// The bytes that `text` stands for, rounded down.
pub fn parse(text: &str) -> Result<u64, SizeError> {
    const MOST_FRACTION_DIGITS: usize = 18;
    let malformed = || SizeError::Malformed(text.to_owned());
    let too_large = || SizeError::TooLarge(text.to_owned());
    let trimmed = text.trim();
    let number_end = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len());
    let (number, unit) = trimmed.split_at(number_end);
    let unit_bytes = unit_bytes(&unit.trim_start().to_ascii_uppercase()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if whole.is_empty() || fraction.len() > MOST_FRACTION_DIGITS || (unit_bytes == 1 && whole != number) {
        return Err(malformed());
    }
    let numerator: u128 = fraction.parse().map_err(|_| malformed())?;
    let whole: u64 = whole.parse().map_err(|_| too_large())?;
    let bytes = u128::from(whole) * unit_bytes + numerator * unit_bytes / 10u128.pow(fraction.len() as u32);
    bytes.try_into().map_err(|_| too_large())
}

fn unit_bytes(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "B") {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let base: u128 = match rest {
        "" | "I" | "IB" => 1024,
        "B" => 1000,
        _ => return None,
    };
    Some(base.pow(PREFIXES.find(prefix)? as u32 + 1))
}

/// `bytes` in the largest binary unit that fits, to at most two decimals: `8 GiB`, `1.5 MiB`, `17 B`.
pub fn format(bytes: u64) -> String {
    let power = bytes.max(1).ilog(1024) as usize;
    if power == 0 {
        return format!("{bytes} B");
    }
    let value = bytes as f64 / 1024f64.powi(power as i32);
    let steps = if value < 10.0 { 100.0 } else { 10.0 };
    format!("{} {}iB", (value * steps).round() / steps, &PREFIXES[power - 1..power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_usual_spellings() {
        for text in ["8GiB", "8G", "8g", " 8 gib ", "8Gi", "8192M", "8589934592", "0.0078125T"] {
            assert_eq!(parse(text), Ok(8 << 30), "{text}");
        }
        assert_eq!(parse("1.92TB"), Ok(1_920_000_000_000));
    }

    #[test]
    fn refuses_what_it_would_have_to_guess() {
        for text in ["", "G", "-1G", "1,5G", "1.024", "1.2.3G", "1.G", "8X", "8é", "1e3", "8GiBs"] {
            assert_eq!(parse(text), Err(SizeError::Malformed(text.into())));
        }
        for text in ["16EiB", "99999999999999999999"] {
            assert_eq!(parse(text), Err(SizeError::TooLarge(text.into())));
        }
    }

    #[test]
    fn formats_in_binary_units() {
        let sizes = [0, 1023, 1536, 8 << 30, 123_456_789, u64::MAX];
        assert_eq!(sizes.map(format), ["0 B", "1023 B", "1.5 KiB", "8 GiB", "117.7 MiB", "16 EiB"]);
    }
}
