//! lockprof's own messages, on standard error.

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::escape;

/// The lines that are being kept back, while something else has the terminal.
static HELD: Mutex<Option<Vec<String>>> = Mutex::new(None);

fn held() -> MutexGuard<'static, Option<Vec<String>>> {
    HELD.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Errors are ignored, so that a recording goes on if the stream is closed.
fn write(line: &str) {
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Writes one line to standard error.
pub fn say(message: impl std::fmt::Display) {
    let line = format!("lockprof: {}\n", escape(&message.to_string()));
    match &mut *held() {
        Some(lines) if lines.contains(&line) => {}
        Some(lines) => lines.push(line),
        None => write(&line),
    }
}

/// Keeps messages off the terminal until [`release_messages`].
pub fn hold_messages() {
    *held() = io::stderr().is_terminal().then(Vec::new);
}

pub fn release_messages() {
    held().take().iter().flatten().for_each(|line| write(line));
}
