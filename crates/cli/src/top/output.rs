//! Keeping what the program prints while the screen is in use, and passing it on afterwards.
//!
//! The program writes to a pipe, and `tee` copies that to a file. So the program never blocks on lockprof,
//! and loses nothing if lockprof is killed. It cannot have the file itself, which `> /dev/stderr` would empty.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nix::sys::signal::SigSet;

use crate::record::Streams;
use crate::text::{cause, say};

/// How much of the end of the output the screen can show.
const TAIL_BYTES: u64 = 32 << 10;
/// How long `tee` may take to end after the program has.
const PATIENCE: Duration = Duration::from_secs(2);

/// Dropping this passes on the rest.
pub struct HeldOutput {
    /// Its position is the end of what has been passed on.
    file: File,
    path: PathBuf,
    tee: Child,
    /// Whether the terminal has refused some of it.
    is_undelivered: bool,
}

impl HeldOutput {
    /// Also returns the program's streams. Only those that are the terminal are replaced.
    pub fn start() -> Result<(Self, Streams)> {
        Self::create().map_err(|error| {
            anyhow!(
                "cannot keep the program's output ({}); that needs `tee`, and a writable directory in TMPDIR",
                cause(&error)
            )
        })
    }

    fn create() -> io::Result<(Self, Streams)> {
        let file = tempfile::Builder::new().prefix("lockprof-output-").tempfile()?;
        let (reader, writer) = io::pipe()?;
        // Unlike `cat`, it goes on reading when the disk is full.
        let mut command = Command::new("tee");
        command.arg(file.path()).current_dir("/").process_group(0);
        command.stdin(reader).stdout(Stdio::null()).stderr(Stdio::null());
        // SAFETY: changing the mask is safe after `fork`.
        unsafe { command.pre_exec(|| Ok(SigSet::all().thread_block()?)) };
        let tee = command.spawn()?;
        let streams = Streams {
            input: io::stdin().is_terminal().then(Stdio::null),
            error: io::stderr().is_terminal().then_some(writer.try_clone()?.into()),
            output: Some(writer.into()),
        };
        let (file, path) = file.keep()?;
        Ok((Self { file, path, tee, is_undelivered: false }, streams))
    }

    pub fn bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |file| file.len())
    }

    /// The last lines, which are not yet escaped.
    pub fn tail(&self) -> Vec<String> {
        let (start, mut bytes) =
            (self.bytes().saturating_sub(TAIL_BYTES), vec![0; TAIL_BYTES as _]);
        let length = self.file.read_at(&mut bytes, start).unwrap_or(0);
        let text = String::from_utf8_lossy(&bytes[..length]);
        text.lines().map(|line| line.replace('\t', "    ")).collect()
    }

    /// Copies to the terminal all that has come since the last call.
    pub fn pass_on(&mut self) {
        let (mut terminal, most) = (io::stdout(), self.bytes());
        let copied = io::copy(&mut (&self.file).take(most), &mut terminal);
        self.is_undelivered |= copied.and_then(|_| terminal.flush()).is_err();
    }
}

impl Drop for HeldOutput {
    fn drop(&mut self) {
        let since = Instant::now();
        while matches!(self.tee.try_wait(), Ok(None)) && since.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(5));
        }
        let status = self.tee.try_wait().ok().flatten();
        self.pass_on();
        let path = self.path.display();
        match status {
            None => say(format_args!("processes that the program left running print to {path}")),
            Some(_) if self.is_undelivered => {
                say(format_args!("the program's output is in {path}"))
            }
            Some(status) => {
                if !status.success() {
                    say(format_args!("some of the program's output did not fit in {path}"));
                }
                let _ = std::fs::remove_file(&self.path);
            }
        }
    }
}
