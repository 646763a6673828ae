//! The outcome of every run so far, from which an unfinished search resumes.
//!
//! The search makes the same choices from the same outcomes, so resuming is only replaying these.
//! The first line says what is being tuned, and each of the others is one run.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use super::trial::Outcome;
use crate::text::{cause, plural, say};

const FINISHED: &str = "\"finished\"";

pub struct Journal {
    file: File,
    outcomes: HashMap<String, Outcome>,
}

impl Drop for Journal {
    /// A run that was cut short may have written its files since the last line.
    fn drop(&mut self) {
        let _ = self.file.set_modified(SystemTime::now());
    }
}

impl Journal {
    /// Keeps what is there if `may_resume`, and it is of an unfinished search with this `identity`
    /// that stopped after its files were last `changed`.
    pub fn open(
        path: &Path,
        identity: &Value,
        changed: Option<SystemTime>,
        may_resume: bool,
    ) -> Result<Self> {
        let file = File::options().read(true).append(true).create(true).open(path);
        let mut file =
            file.map_err(|error| anyhow!("cannot write {}: {}", path.display(), cause(&error)))?;
        if matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            bail!(
                "another lockprof tune is using {}; choose another place with -o",
                path.display()
            );
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).with_context(|| format!("cannot read {}", path.display()))?;
        let (text, identity) = (String::from_utf8_lossy(&bytes), identity.to_string());
        let is_unfinished =
            may_resume && text.lines().count() > 1 && text.lines().last() != Some(FINISHED);
        let is_current = changed <= file.metadata().and_then(|file| file.modified()).ok();
        let mut journal = Self { file, outcomes: HashMap::new() };
        if is_unfinished && is_current && text.lines().next() == Some(&identity) {
            // A line that was cut short is a run to make again.
            journal
                .outcomes
                .extend(text.lines().filter_map(|line| serde_json::from_str::<(_, _)>(line).ok()));
            say(format_args!(
                "resuming after {}; --fresh starts again",
                plural(journal.outcomes.len() as u64, "run")
            ));
            journal.append("")?;
        } else {
            if is_unfinished {
                say(
                    "the command, its files or its scoring have changed, so the unfinished search starts again",
                );
            }
            journal.file.set_len(0).context("cannot empty the journal")?;
            journal.append(&identity)?;
        }
        Ok(journal)
    }

    pub fn is_empty(&self) -> bool {
        self.outcomes.is_empty()
    }

    fn append(&mut self, line: &str) -> Result<()> {
        self.file.write_all(format!("{line}\n").as_bytes()).context("cannot write the journal")
    }

    pub fn get(&self, key: &str) -> Option<&Outcome> {
        self.outcomes.get(key)
    }

    pub fn add(&mut self, key: String, outcome: Outcome) -> Result<()> {
        self.append(&serde_json::to_string(&(&key, &outcome))?)?;
        self.outcomes.insert(key, outcome);
        Ok(())
    }

    pub fn finish(&mut self) -> Result<()> {
        self.append(FINISHED)
    }
}
