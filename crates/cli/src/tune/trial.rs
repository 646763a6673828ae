//! One run of the program under a setting, and its score.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use lockprof_sync::approx::{LOG_VARIABLE, SEED_VARIABLE, SETTING_VARIABLE, Setting};
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use super::compare;
use super::process::{Ending, Runner};
use crate::arguments::Tune;
use crate::record::agent;
use crate::text::{cause, duration, fit};

/// A run that writes this much more than the exact one, and ten times as much, will never stop.
const RUNAWAY_BYTES: u64 = 256 << 20;
const SCORE_LIMIT: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Trial {
    /// Sections that it does not name are exact.
    pub setting: Setting,
    pub seed: u64,
    pub has_delays: bool,
    /// Counting slows exact sections down, so the runs that decide the result go without.
    pub is_logged: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Use {
    pub entered: u64,
    pub skipped: u64,
    /// Hashes of some of its locks, each with its process.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub locks: BTreeSet<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub seconds: f64,
    /// The time that scoring took besides.
    pub scoring: f64,
    /// The accuracy, or what went wrong, in words that follow "it".
    pub score: Result<f64, String>,
    pub sections: BTreeMap<String, Use>,
}

/// The value of the variable for `setting`, which overrides any policy in the code.
pub fn whole(setting: &Setting) -> String {
    if setting.0.is_empty() { "*=exact".into() } else { format!("{setting},*=exact") }
}

pub fn add_delays(command: &mut Command, agent: &Path, seed: u64) {
    command.env("LD_PRELOAD", agent::preload(agent));
    command.env(OsStr::from_bytes(lockprof_agent::DELAYS_VARIABLE.to_bytes()), seed.to_string());
}

fn read_log(text: &str) -> BTreeMap<String, Use> {
    // A process's later line replaces its earlier one.
    let lines = text
        .lines()
        .map(|line| Vec::from_iter(line.split('\t')))
        .filter(|fields| fields.len() >= 4);
    let latest: HashMap<_, _> = lines.map(|fields| ((fields[0], fields[1]), fields)).collect();
    let mut sections = BTreeMap::<_, Use>::new();
    for ((name, pid), fields) in latest {
        let section = sections.entry(name.into()).or_default();
        section.entered += fields[2].parse().unwrap_or(0);
        section.skipped += fields[3].parse().unwrap_or(0);
        section.locks.extend(fields[4..].iter().map(|lock| format!("{pid}:{lock}")));
    }
    sections
}

/// The last thing that a command said, as the end of a sentence.
fn last_words(path: &Path) -> String {
    let text = String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let line =
        text.lines().map(str::trim).rfind(|line| !line.is_empty() && !line.starts_with("note: "));
    line.map(|line| format!(" ({})", fit::cut(line, 160))).unwrap_or_default()
}

fn failure(status: ExitStatus) -> Option<String> {
    match (status.code(), status.signal().map(Signal::try_from)) {
        (Some(0), _) => None,
        (Some(code), _) => Some(format!("failed with status {code}")),
        (_, Some(Ok(signal))) => Some(format!("crashed with {signal}")),
        _ => Some("crashed".into()),
    }
}

/// Whether the shell would expand an argument in `script`. In single quotes, `$1` may be awk's.
fn names_files(script: &str) -> bool {
    let (mut quote, mut is_escaped) = (None, false);
    script.char_indices().any(|(at, character)| {
        match (character, quote) {
            _ if std::mem::take(&mut is_escaped) => {}
            _ if quote == Some(character) => quote = None,
            (_, Some('\'')) => {}
            ('\\', _) => is_escaped = true,
            ('\'' | '"', None) => quote = Some(character),
            ('$', _) => {
                return script[at + 1..].trim_start_matches('{').starts_with(['1', '2', '@', '*']);
            }
            _ => {}
        }
        false
    })
}

pub struct Subject<'a> {
    pub options: &'a Tune,
    pub stdin: PathBuf,
    pub runner: Runner,
    pub agent: PathBuf,
    /// The exact run's output, once there has been one.
    pub exact: PathBuf,
    pub scratch: PathBuf,
    /// When the budget ends.
    pub deadline: Option<Instant>,
}

impl Subject<'_> {
    fn create(&self, name: &str) -> Result<(File, PathBuf)> {
        let path = self.scratch.join(name);
        Ok((File::create(&path).with_context(|| format!("cannot write {}", path.display()))?, path))
    }

    /// If there is no exact output yet, this run's becomes it.
    pub fn run(&self, trial: &Trial, limit: Duration, mut look: impl FnMut()) -> Result<Outcome> {
        let ((stdout, output), (stderr, errors)) = (self.create("stdout")?, self.create("stderr")?);
        let (_, log) = self.create("sections")?;
        let stdin = File::open(&self.stdin)
            .map_err(|error| anyhow!("cannot read {}: {}", self.stdin.display(), cause(&error)))?;
        let mut command = Command::new(&self.options.command[0]);
        command.args(&self.options.command[1..]).stdin(stdin).stdout(stdout).stderr(stderr);
        command
            .env(SETTING_VARIABLE, whole(&trial.setting))
            .env(SEED_VARIABLE, trial.seed.to_string());
        match trial.is_logged {
            true => command.env(LOG_VARIABLE, &log),
            false => command.env_remove(LOG_VARIABLE),
        };
        if trial.has_delays {
            add_delays(&mut command, &self.agent, trial.seed);
        }

        let result = self.options.result.as_ref();
        let stamp =
            || result?.metadata().ok().map(|file| (file.ino(), file.ctime(), file.ctime_nsec()));
        let length = |path: &PathBuf| path.metadata().map(|file| file.len());
        let most = length(&self.exact).map_or(u64::MAX, |exact| RUNAWAY_BYTES + 10 * exact);
        let before = stamp();
        let (ending, time) = self.runner.run(&mut command, limit, || {
            look();
            [&output, &errors]
                .into_iter()
                .chain(result)
                .all(|path| length(path).unwrap_or(0) < most)
        })?;
        let failure = match ending {
            Ending::Exited(status) => failure(status).map(|failure| failure + &last_words(&errors)),
            Ending::TimedOut => {
                Some(format!("hung, and was stopped after {}", duration(limit.as_nanos() as u64)))
            }
            Ending::Stopped => Some("wrote without end".into()),
        };
        let ended = Instant::now();
        let is_stale = stamp().is_none() || stamp() == before;
        let score = match (failure, result.filter(|_| is_stale)) {
            (Some(failure), _) => Err(failure),
            (_, Some(result)) => Err(format!("did not write {}", result.display())),
            _ => self.score(result.unwrap_or(&output), look)?,
        };
        let sections = read_log(&String::from_utf8_lossy(&fs::read(log)?));
        Ok(Outcome {
            seconds: time.as_secs_f64(),
            scoring: ended.elapsed().as_secs_f64(),
            score,
            sections,
        })
    }

    fn score(&self, output: &Path, mut look: impl FnMut()) -> Result<Result<f64, String>> {
        let read =
            |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        if !self.exact.exists() {
            let (_, copy) = self.create("exact")?;
            let keep = fs::copy(output, &copy).and_then(|_| fs::rename(copy, &self.exact));
            keep.with_context(|| {
                format!("cannot copy {} to {}", output.display(), self.exact.display())
            })?;
        }
        let Some(score) = &self.options.score else {
            return Ok(Ok(compare::accuracy(
                self.options.compare,
                &read(&self.exact)?,
                &read(output)?,
            )));
        };
        let mut script = OsStr::from_bytes(score.as_bytes().trim_ascii_end()).to_owned();
        script.push(if names_files(&score.to_string_lossy()) { "" } else { r#" "$@""# });
        let ((stdout, printed), (stderr, errors)) =
            (self.create("score")?, self.create("score-errors")?);
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(script).arg("score").arg(&self.exact).arg(output);
        command.stdin(std::process::Stdio::null()).stdout(stdout).stderr(stderr);
        let (ending, _) = self.runner.run(&mut command, SCORE_LIMIT, || {
            look();
            self.deadline.is_none_or(|end| Instant::now() < end)
        })?;
        let status = match ending {
            Ending::Exited(status) => status,
            Ending::TimedOut => bail!("the --score command hung"),
            Ending::Stopped => return Ok(Err("was not scored within the budget".into())),
        };
        if let Some(failure) = failure(status) {
            return Ok(Err(format!(
                "did not pass the check, which {failure}{}",
                last_words(&errors)
            )));
        }
        let printed = read(&printed)?;
        let advice = "it must end with an accuracy such as 0.93 or 93%";
        compare::read_score(&printed)
            .map(Ok)
            .map_err(|why| anyhow!("the --score command {why}; {advice}"))
    }
}

#[test]
fn only_the_shells_arguments_name_the_files() {
    for script in ["cmp $1 $2", r#"awk '{ print $1 }' "${2}""#, r#"echo "it's $@""#] {
        assert!(names_files(script), "{script}");
    }
    for script in ["./score", "awk '{ print $1 }'", r#"awk "{ print \$2 }""#, "$HOME/score"] {
        assert!(!names_files(script), "{script}");
    }
}
