//! Guesses what a mistyped word was meant to be.

/// `; did you mean `x`?` if one of `valid` is near `word`, and nothing otherwise.
pub fn suggest<'a>(word: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    const LEAST_SIMILARITY: f64 = 0.8;
    let word = word.to_lowercase();
    let scored = valid.into_iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((similarity, nearest)) if similarity >= LEAST_SIMILARITY => {
            format!("; did you mean `{nearest}`?")
        }
        _ => String::new(),
    }
}

/// Puts serde's message about an unknown field or variant in the file's terms, with a guess.
pub fn improve(message: &str) -> String {
    let message = message
        .replace("unknown field `", "unknown key `")
        .replace("missing field `", "missing key `")
        .replace("unknown variant `", "unknown value `")
        .replace("expected u32", "expected a whole number below 2^32, without quotes")
        .replace("expected u16", "expected a whole number below 65536, without quotes")
        .replace("expected a boolean", "expected true or false, without quotes")
        .replace("expected a sequence", "expected a list");
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(word) if message.contains("unknown ") => format!("{message}{}", suggest(word, quoted)),
        _ => message.clone(),
    }
}
