//! Running trials within the budget, and never one that the journal has.

use std::time::{Duration, Instant};

use anyhow::Result;
use lockprof_sync::approx::{SEED_VARIABLE, SETTING_VARIABLE};

use super::journal::Journal;
use super::progress::Progress;
use super::trial::{Outcome, Subject, Trial, whole};
use crate::text::shell_words;

const TIMEOUT_FACTOR: f64 = 5.0;
const TIMEOUT_SLACK: Duration = Duration::from_secs(2);
/// As good as for ever, and still a time that can be waited for.
const UNLIMITED: Duration = Duration::from_secs(1 << 30);

/// A run that went wrong.
#[derive(Clone)]
pub struct Failure {
    pub setting: String,
    /// Words that follow "it".
    pub reason: String,
    /// For a shell.
    pub command: String,
}

pub struct Lab<'a> {
    pub subject: Subject<'a>,
    pub journal: Journal,
    pub progress: Progress,
    /// The part of the budget that is kept back for the end.
    pub reserve: Duration,
    /// The longest exact run, without delays and with them.
    pub exact_seconds: [Option<f64>; 2],
    /// Whether a run has been left out for lack of time.
    pub is_cut_short: bool,
}

impl Lab<'_> {
    /// Returns `None` if there is no time for it. `label` tells repeats of one trial apart.
    pub fn run(&mut self, label: &str, trial: &Trial) -> Result<Option<Outcome>> {
        let setting = whole(&trial.setting);
        let key = format!("{label} {} {setting}", trial.seed);
        if let Some(outcome) = self.journal.get(&key) {
            self.progress.count(None);
            return Ok(Some(outcome.clone()));
        }
        let [plain, delayed] = self.exact_seconds;
        let usual =
            if trial.has_delays { delayed.or(plain.map(|plain| 2.0 * plain)) } else { plain };
        let hang =
            usual.map(|usual| Duration::from_secs_f64(TIMEOUT_FACTOR * usual) + TIMEOUT_SLACK);
        let hang = self.subject.options.timeout.or(hang).unwrap_or(UNLIMITED);
        let start = Instant::now();
        let left = self.subject.deadline.map_or(UNLIMITED, |end| {
            end.saturating_duration_since(start).saturating_sub(self.reserve)
        });
        if left.as_secs_f64() <= usual.unwrap_or(0.0) {
            self.is_cut_short = true;
            return Ok(None);
        }

        let shown =
            if trial.setting.0.is_empty() { "exact".into() } else { trial.setting.to_string() };
        self.progress.show(&shown);
        let mut outcome = self.subject.run(trial, hang.min(left), || self.progress.show(&shown))?;
        if left < hang && outcome.seconds >= left.as_secs_f64()
            || outcome.score.is_err()
                && self.subject.deadline.is_some_and(|end| Instant::now() >= end)
        {
            self.is_cut_short = true;
            return Ok(None);
        }
        // Only the first run's locks are wanted, and they would make the journal long.
        if !self.journal.is_empty() {
            outcome.sections.values_mut().for_each(|section| section.locks.clear());
        }
        // A hang says nothing of how long the other runs will take.
        self.progress.count(outcome.score.is_ok().then(|| start.elapsed()));
        // An exact run that fails ends the search, and must be made again once that is put right.
        if outcome.score.is_ok() || !trial.setting.0.is_empty() {
            self.journal.add(key, outcome.clone())?;
        }
        Ok(Some(outcome))
    }

    pub fn failure(&self, trial: &Trial, reason: String) -> Failure {
        let text = |word: &std::ffi::OsStr| word.to_string_lossy().into_owned();
        let mut words: Vec<_> =
            self.subject.options.command.iter().map(|word| text(word)).collect();
        let mut variables = format!("{SETTING_VARIABLE}={}", shell_words(&[whole(&trial.setting)]));
        if trial.has_delays {
            let own = std::env::args_os().next().map_or("lockprof".into(), |name| text(&name));
            words.splice(
                ..0,
                [own, "tune".into(), "--replay".into(), trial.seed.to_string(), "--".into()],
            );
        } else {
            variables += &format!(" {SEED_VARIABLE}={}", trial.seed);
        }
        let stdin = Some(text(self.subject.stdin.as_os_str())).filter(|path| path != "/dev/null");
        let stdin = stdin.map(|path| format!(" < {}", shell_words(&[path]))).unwrap_or_default();
        let command = format!("{variables} {}{stdin}", shell_words(&words));
        Failure { setting: trial.setting.to_string(), reason, command }
    }
}
