//! The outcome of every run so far, from which an unfinished search resumes.
//!
//! Given the same outcomes, the search makes the same choices. So it resumes by starting again and
//! taking each outcome from the journal, until it asks for one that is not there.
//!
//! The file's first line identifies what is being tuned. Each later line is one run, in JSON.

use std::collections::HashMap;
use std::fs::{File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::trial::{Failure, Outcome};

/// The last line of a search that ran to its end.
const FINISHED: &str = "\"finished\"";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JournalError {
    #[error("cannot write {}", .0.display())]
    Open(PathBuf, #[source] io::Error),
    #[error("another lockprof tune is using {}", .0.display())]
    InUse(PathBuf),
    #[error("cannot read {}", .0.display())]
    Read(PathBuf, #[source] io::Error),
    #[error("cannot empty the journal")]
    Truncate(#[source] io::Error),
    #[error("cannot write the journal")]
    Write(#[source] io::Error),
}

/// What became of the search that a journal held when it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resumption {
    /// There was no unfinished search, or the caller did not want it.
    Fresh,
    /// An unfinished search goes on after this many runs.
    Resumed(usize),
    /// An unfinished search was discarded, because what is being tuned has changed.
    Outdated,
}

/// The file is locked for as long as this exists.
pub struct Journal {
    file: File,
    outcomes: HashMap<String, Outcome>,
}

impl Drop for Journal {
    /// An interrupted run may have written files since the journal's last line. Touching the journal
    /// keeps the next search from taking those for changes made by the user.
    fn drop(&mut self) {
        let _ = self.file.set_modified(SystemTime::now());
    }
}

impl Journal {
    /// Opens or creates the journal at `path`. The runs in it are kept only if all of these hold:
    ///
    /// - `may_resume` is true, and their search is unfinished;
    /// - it had the same `identity`, which is one line of text that describes what is being tuned;
    /// - it stopped no earlier than `inputs_changed`, the last change to the program's input files.
    pub fn open(
        path: &Path,
        identity: &str,
        inputs_changed: Option<SystemTime>,
        may_resume: bool,
    ) -> Result<(Self, Resumption), JournalError> {
        let file = File::options().read(true).append(true).create(true).open(path);
        let mut file = file.map_err(|error| JournalError::Open(path.into(), error))?;
        if matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(JournalError::InUse(path.into()));
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(|error| JournalError::Read(path.into(), error))?;
        let text = String::from_utf8_lossy(&bytes);
        let is_unfinished =
            may_resume && text.lines().count() > 1 && text.lines().last() != Some(FINISHED);
        let is_current = inputs_changed <= file.metadata().and_then(|file| file.modified()).ok();

        let mut journal = Self { file, outcomes: HashMap::new() };
        if is_unfinished && is_current && text.lines().next() == Some(identity) {
            // A line that was only partly written does not parse, so its run is made again.
            let runs = text.lines().filter_map(|line| serde_json::from_str::<(_, _)>(line).ok());
            journal.outcomes.extend(runs);
            journal.append("")?;
            let runs = journal.outcomes.len();
            return Ok((journal, Resumption::Resumed(runs)));
        }
        journal.file.set_len(0).map_err(JournalError::Truncate)?;
        journal.append(identity)?;
        Ok((journal, if is_unfinished { Resumption::Outdated } else { Resumption::Fresh }))
    }

    pub fn is_empty(&self) -> bool {
        self.outcomes.is_empty()
    }

    fn append(&mut self, line: &str) -> Result<(), JournalError> {
        self.file.write_all(format!("{line}\n").as_bytes()).map_err(JournalError::Write)
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Outcome> {
        self.outcomes.get(key)
    }

    /// The failures of all its runs, in a fixed order.
    pub(crate) fn failures(&self) -> Vec<Failure> {
        let failure = |outcome: &Outcome| {
            let ((setting, command), reason) =
                outcome.failure.clone().zip(outcome.score.clone().err())?;
            Some(Failure { setting, reason, command })
        };
        let mut all = Vec::from_iter(self.outcomes.values().filter_map(failure));
        all.sort_by(|one, other| one.command.cmp(&other.command));
        all
    }

    pub(crate) fn add(&mut self, key: String, outcome: Outcome) -> Result<(), JournalError> {
        let line = serde_json::to_string(&(&key, &outcome));
        self.append(&line.map_err(|error| JournalError::Write(error.into()))?)?;
        self.outcomes.insert(key, outcome);
        Ok(())
    }

    pub(crate) fn finish(&mut self) -> Result<(), JournalError> {
        self.append(FINISHED)
    }
}
