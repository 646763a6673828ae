//! One run of the program: what the search asks for, and what it is told in return.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use lockprof_sync::approx::Setting;
use serde::{Deserialize, Serialize};

use crate::progress::Progress;

/// Runs the program that is being tuned.
pub trait Runner {
    /// An error that ends the search. A crash or a hang of the program is an [`Outcome`] instead.
    type Error;

    /// Runs the program for at most `limit`, and scores its output against the first run's.
    fn run(
        &mut self,
        trial: &Trial,
        limit: Duration,
        progress: &Progress,
    ) -> Result<Outcome, Self::Error>;

    /// A shell command with which the user can repeat `trial`.
    fn command_line(&self, trial: &Trial) -> String;

    /// Called once the first exact run has succeeded, so that the runner can check the output that
    /// all others will be scored against. It is also called when that run is replayed.
    fn check_exact_output(&mut self) -> Result<(), Self::Error> {
        Ok(())
    }
}

/// How to run the program.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trial {
    /// Sections that it does not name are exact.
    pub setting: Setting,
    pub seed: u64,
    /// Whether to add random delays at the program's locks, which bring out races.
    pub has_delays: bool,
    /// Whether the program logs its sections' counts. Counting slows exact sections down, so the
    /// runs that decide the result are not logged.
    pub is_logged: bool,
    /// Whether to record the run, and fill in [`SectionUse::predicted`]. A runner may ignore this.
    pub is_recorded: bool,
}

impl Trial {
    /// A logged run, without delays.
    pub(crate) fn of(setting: &Setting, seed: u64) -> Self {
        Self {
            setting: setting.clone(),
            seed,
            has_delays: false,
            is_logged: true,
            is_recorded: false,
        }
    }

    pub(crate) fn exact(seed: u64) -> Self {
        Self::of(&Setting::default(), seed)
    }

    /// Whether nothing is skipped.
    pub fn is_exact(&self) -> bool {
        self.setting.0.is_empty()
    }
}

/// How one run used one section.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SectionUse {
    pub entered: u64,
    pub skipped: u64,
    /// Some of the locks that it took, each as a process id and a hash of the lock's address.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub locks: BTreeSet<String>,
    /// The speed-up of always skipping it, as a recording of this run predicts it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicted: Option<f64>,
    /// The time inside it, as a share of that recording's work.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub work_share: Option<f64>,
}

/// The first line at which two outputs differ.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Difference {
    /// Its number, from 1.
    pub line: usize,
    /// Its text in each output. That is empty in one that has ended.
    pub texts: [String; 2],
}

impl Difference {
    pub fn new(line: usize, texts: [String; 2]) -> Self {
        Self { line, texts }
    }
}

/// What one run showed. The journal stores these fields under their names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// How long the program ran.
    pub seconds: f64,
    /// How many more seconds it took to score the output.
    pub scoring: f64,
    /// The accuracy, or a [reason](Failure::reason) for failure.
    pub score: Result<f64, String>,
    pub sections: BTreeMap<String, SectionUse>,
    /// For an exact run, where its output differs from the first run's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub difference: Option<Difference>,
    /// For a run that failed, its setting and its command. A resumed search may not ask for the same run, but must know of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) failure: Option<(String, String)>,
}

impl Outcome {
    /// `log` is the text that the program wrote to the file named by
    /// [`LOG_VARIABLE`](lockprof_sync::approx::LOG_VARIABLE).
    pub fn new(time: Duration, scoring: Duration, score: Result<f64, String>, log: &str) -> Self {
        let (seconds, scoring) = (time.as_secs_f64(), scoring.as_secs_f64());
        Self { seconds, scoring, score, sections: parse_log(log), difference: None, failure: None }
    }
}

/// A run that went wrong.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    pub setting: String,
    /// Completes the sentence "The program ...", as "crashed with SIGSEGV" does.
    pub reason: String,
    /// A shell command that repeats the run.
    pub command: String,
}

/// The value of [`SETTING_VARIABLE`](lockprof_sync::approx::SETTING_VARIABLE) for `setting`. It makes
/// every other section exact, whatever policy the program's code gives it.
pub fn variable_value(setting: &Setting) -> String {
    if setting.0.is_empty() { "*=exact".into() } else { format!("{setting},*=exact") }
}

fn parse_log(text: &str) -> BTreeMap<String, SectionUse> {
    // A process logs each section on first use and again at exit. The later line counts.
    let lines = text
        .lines()
        .map(|line| Vec::from_iter(line.split('\t')))
        .filter(|fields| fields.len() >= 4);
    let latest: HashMap<_, _> = lines.map(|fields| ((fields[0], fields[1]), fields)).collect();
    let mut sections = BTreeMap::<_, SectionUse>::new();
    for ((name, pid), fields) in latest {
        let section = sections.entry(name.into()).or_default();
        section.entered += fields[2].parse().unwrap_or(0);
        section.skipped += fields[3].parse().unwrap_or(0);
        section.locks.extend(fields[4..].iter().map(|lock| format!("{pid}:{lock}")));
    }
    sections
}
