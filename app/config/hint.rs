//! Guesses what a mistyped word was meant to be.

/// `; did you mean `x`?` if one of `valid` is near `word`, and nothing otherwise.
pub fn suggest<'a>(word: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    const LEAST_SIMILARITY: f64 = 0.8;
    // A comparison takes time proportional to the product of the two lengths, so skip very long words. No
    // valid word is nearly this long.
    const MOST_WORD_BYTES: usize = 128;
    if word.len() > MOST_WORD_BYTES {
        return String::new();
    }
    let word = word.to_lowercase();
    let scored = valid.into_iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((similarity, nearest)) if similarity >= LEAST_SIMILARITY => {
            format!("; did you mean `{nearest}`?")
        }
        _ => String::new(),
    }
}

/// Rewords a serde error in the config file's terms, and suggests the nearest name for an unknown key or
/// value.
pub fn improve(message: &str) -> String {
    let message = zcache_control::options::reword(message);
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(word) if message.contains("unknown ") => format!("{message}{}", suggest(word, quoted)),
        _ => message.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_word_of_a_likely_length_gets_a_guess() {
        assert_eq!(suggest("Cashes", ["cores", "caches"]), "; did you mean `caches`?");
        let long = "a".repeat(1000);
        assert_eq!(suggest(&long, [&long[1..]]), "");
    }

    #[test]
    fn no_type_of_rust_is_left_in_a_message() {
        for kind in ["u8", "u16", "u32"] {
            assert!(improve(&format!("expected {kind}")).starts_with("expected a whole number below"));
        }
    }
}
