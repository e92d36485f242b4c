//! Reads from SPDK's source which keys its RPC methods take. It is part of the build script.
//!
//! SPDK's schema does not say which methods ignore other keys, and forks do not keep it up to date. The C code
//! is regular enough to be read instead. Whatever departs from the usual form is left out, and so is not checked.

use std::fmt::Write;
use std::fs;
use std::path::Path;

const DECODE: &str = "spdk_json_decode_object";
/// Objects that are nested deeper are not checked.
const MOST_DEPTH: usize = 3;

/// The table, as a Rust expression. It is empty without a source tree.
pub fn table(tree: Option<&Path>) -> String {
    let mut rows = String::new();
    for folder in tree.into_iter().flat_map(|tree| ["lib", "module"].map(|name| tree.join(name))) {
        visit(&folder, &mut rows);
    }
    format!("&[\n{rows}]\n")
}

fn visit(path: &Path, rows: &mut String) {
    if let Ok(entries) = fs::read_dir(path) {
        let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        paths.sort();
        paths.iter().for_each(|path| visit(path, rows));
    } else if path.extension().is_some_and(|extension| extension == "c") {
        let source = fs::read_to_string(path).unwrap_or_default();
        for registration in source.split("\nSPDK_RPC_REGISTER(").skip(1) {
            if let [method, handler] = words(registration).take(2).collect::<Vec<_>>()[..] {
                add_rows(&source, method, handler, &[], rows);
            }
        }
    }
}

/// Adds the keys that `function` takes, if it refuses all others, and those of the objects within them.
fn add_rows(source: &str, method: &str, function: &str, parents: &[&str], rows: &mut String) {
    let Some((decoders, is_strict)) = decoders_of(source, function) else { return };
    let Some(entries) = entries_of(source, decoders) else { return };
    if is_strict {
        let keys: Vec<_> = entries.iter().map(|(key, _)| key).collect();
        writeln!(rows, "({method:?}, &{parents:?}, &{keys:?}),").expect("a string takes any text");
    }
    for (key, decoder) in entries.into_iter().filter(|_| parents.len() < MOST_DEPTH) {
        add_rows(source, method, decoder, &[parents, &[key]].concat(), rows);
    }
}

/// The table with which a function decodes its JSON argument, and whether it refuses other keys.
fn decoders_of<'a>(source: &'a str, function: &str) -> Option<(&'a str, bool)> {
    let definition = source.split(&format!("\n{function}(")).nth(1)?;
    let (parameters, body) = definition.split_once("\n}")?.0.split_once("\n{")?;
    let value = words(parameters.split_once("spdk_json_val")?.1).next()?;
    // Messages name the function too, but without arguments.
    let calls = body.split(DECODE).skip(1).filter_map(|after| after.split_once('('));
    let calls = calls.filter(|(suffix, rest)| ["", "_relaxed"].contains(suffix) && !rest.starts_with(')'));
    let [(suffix, arguments)] = calls.collect::<Vec<_>>()[..] else { return None };
    let mut arguments = arguments.split(',').map(str::trim);
    let is_usual = !parameters.contains(';') && arguments.next()? == value;
    is_usual.then_some((arguments.next()?, suffix.is_empty()))
}

/// Each key of a table, with the function that decodes its value.
fn entries_of<'a>(source: &'a str, decoders: &str) -> Option<Vec<(&'a str, &'a str)>> {
    let table = source.split_once(&format!("spdk_json_object_decoder {decoders}[] = {{"))?.1;
    let (mut rest, mut entries) = (table.split_once("\n};")?.0, Vec::new());
    loop {
        rest = rest.trim_start_matches(|letter: char| letter == ',' || letter.is_whitespace());
        if rest.is_empty() {
            return Some(entries);
        } else if rest.starts_with("/*") {
            rest = rest.split_once("*/")?.1;
        } else {
            let (entry, after) = rest.strip_prefix('{')?.split_once('}')?;
            let (key, fields) = entry.trim_start().strip_prefix('"')?.split_once('"')?;
            entries.push((key, words(fields).filter(|word| !["true", "false"].contains(word)).last()?));
            rest = after;
        }
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}
