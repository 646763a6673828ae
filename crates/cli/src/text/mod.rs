//! Text for people: units, tables, and keeping the program's names from acting on a terminal.

mod escape;
pub mod fit;
mod messages;
mod page;
mod progress;
mod units;

use std::io::{self, Write};

pub use escape::{escape, json_line, shell_words};
pub use messages::{hold_messages, release_messages, say};
pub use page::{Cell, GAP, Page, Style};
pub use progress::Progress;
pub use units::{count, duration, instant, percent, plural};

/// Writes to standard output. A closed pipe is not an error, and does not change the exit status.
pub fn print(bytes: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut output = io::stdout();
    match output.write_all(bytes.as_ref()).and_then(|()| output.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            anyhow::bail!("cannot write to standard output: {}", cause(&error))
        }
        _ => Ok(()),
    }
}

/// An error's text without its number.
pub fn cause(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_lowercase()
}
