//! Changing a TOML array, keeping its comments and its layout.
//!
//! `toml_edit` keeps a comment with the entry that follows it, although a comment at the end of a
//! line is about the entry before.

use toml_edit::{Array, RawString, Value};

fn text(raw: Option<&RawString>) -> &str {
    raw.and_then(RawString::as_str).unwrap_or_default()
}

/// The line break and the indentation of the entries, or a space in an array of one line.
fn separator(list: &Array) -> String {
    let mut prefixes = list.iter().map(|entry| text(entry.decor().prefix()));
    let indent = prefixes.find_map(|prefix| Some(prefix.rsplit_once('\n')?.1));
    indent.map_or(" ".into(), |indent| format!("\n{indent}"))
}

pub fn push(list: &mut Array, entry: &str) {
    let (mut prefix, mut end) = (String::new(), text(Some(list.trailing())).to_owned());
    let separator = separator(list);
    if let Some(last) = list.iter_mut().last() {
        end.insert_str(0, text(last.decor().suffix()));
        last.decor_mut().set_suffix("");
        prefix = separator;
    }
    if let Some(at) = end.rfind('\n') {
        let indent = prefix.strip_prefix('\n').unwrap_or("    ");
        prefix = format!("{}\n{indent}", &end[..at]);
        end.drain(..at);
    }
    list.push_formatted(Value::from(entry).decorated(prefix, ""));
    list.set_trailing(end);
}

/// Puts `entries`, of which there may be none, in the place of the entry at `at`.
pub fn splice(list: &mut Array, at: usize, entries: &[String]) {
    let separator = separator(list);
    let old = list.remove(at);
    let (before, after) = (text(old.decor().prefix()), text(old.decor().suffix()));
    for (index, entry) in entries.iter().enumerate() {
        let prefix = if index == 0 { before } else { &separator };
        let suffix = if index + 1 == entries.len() {
            after
        } else {
            ""
        };
        list.insert_formatted(at + index, Value::from(entry).decorated(prefix, suffix));
    }
    if !entries.is_empty() {
        return;
    }
    match list.get_mut(at) {
        Some(next) => {
            let gap = closed_gap(before, &(after.to_owned() + text(next.decor().prefix())));
            next.decor_mut().set_prefix(gap);
        }
        None => {
            let gap = closed_gap(before, &(after.to_owned() + text(Some(list.trailing()))));
            list.set_trailing(gap.trim_end_matches(' '));
        }
    }
}

/// What remains of the space and comments on both sides of an entry that is gone.
fn closed_gap(before: &str, after: &str) -> String {
    match after.split_once('\n') {
        None => before.to_owned(),
        Some((rest_of_line, _)) if rest_of_line.contains('#') && before.contains('\n') => {
            before.to_owned() + after.trim_start()
        }
        Some(_) => before.rsplit_once('\n').unwrap_or_default().0.to_owned() + after,
    }
}
