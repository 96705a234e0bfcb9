//! What the commands print, and their exit codes.

use std::io::Write;

use serde::Serialize;

/// The exit codes, which scripts rely on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    Lost = 4,
}

/// Prints to stdout. A reader that has gone, such as `head`, is no error.
pub(super) fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Prints a report as JSON, or else as text.
pub(super) fn show<T: Serialize>(json: bool, report: &T, text: impl FnOnce(&T) -> String) {
    match json {
        true => say(serde_json::to_string_pretty(report).expect("reports serialise")),
        false => say(text(report).trim_end()),
    }
}

/// A name with its control characters escaped, so that it cannot drive the terminal.
pub(super) fn printable(name: &str) -> String {
    let escape = |c: char| {
        if c.is_control() {
            c.escape_debug().collect()
        } else {
            c.to_string()
        }
    };
    name.chars().map(escape).collect()
}

pub(super) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}
