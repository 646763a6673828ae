//! Running the user's program for the search, and scoring its output.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use lockprof_sync::approx::{LOG_VARIABLE, SEED_VARIABLE, SETTING_VARIABLE};
use lockprof_tune::{Outcome, Progress, Runner, Trial, compare, variable_value};
use nix::sys::signal::Signal;

use super::process::{Ending, Supervisor};
use super::progress::ProgressLine;
use super::{lines, recording, report, score};
use crate::arguments::Tune;
use crate::record::agent;
use crate::text::{cause, duration, fit, shell_words};

/// A run is stopped once its output is this much larger than ten times the exact output.
const RUNAWAY_BYTES: u64 = 256 << 20;
const SCORE_TIMEOUT: Duration = Duration::from_secs(600);

/// Preloads the agent into `command`, and has it add random delays at the program's locks.
pub fn add_delays(command: &mut Command, agent: &Path, seed: u64) {
    command.env("LD_PRELOAD", agent::preload(agent));
    command.env(OsStr::from_bytes(lockprof_agent::DELAYS_VARIABLE.to_bytes()), seed.to_string());
}

/// The last line of a command's standard error, in brackets, to be appended to a sentence.
fn last_message(path: &Path) -> String {
    let text = String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let line =
        text.lines().map(str::trim).rfind(|line| !line.is_empty() && !line.starts_with("note: "));
    line.map(|line| format!(" ({})", fit::cut(line, 160))).unwrap_or_default()
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Says how a command failed, or returns `None` if it succeeded.
fn failure(status: ExitStatus) -> Option<String> {
    match (status.code(), status.signal().map(Signal::try_from)) {
        (Some(0), _) => None,
        (Some(code), _) => Some(format!("failed with status {code}")),
        (_, Some(Ok(signal))) => Some(format!("crashed with {signal}")),
        _ => Some("crashed".into()),
    }
}

pub struct ProgramRunner<'a> {
    pub options: &'a Tune,
    pub stdin: PathBuf,
    pub supervisor: Supervisor,
    pub progress_line: ProgressLine,
    pub agent: PathBuf,
    /// Where the first exact run's output is kept.
    pub exact: PathBuf,
    pub scratch: PathBuf,
    /// When the budget ends.
    pub deadline: Option<Instant>,
}

impl Runner for ProgramRunner<'_> {
    type Error = anyhow::Error;

    /// If there is no exact output yet, this run's output becomes it.
    fn run(&mut self, trial: &Trial, limit: Duration, progress: &Progress) -> Result<Outcome> {
        let poll = || self.progress_line.show(progress, trial);
        poll();
        let ((stdout, output), (stderr, errors)) = (self.create("stdout")?, self.create("stderr")?);
        let (_, log) = self.create("sections")?;
        let stdin = File::open(&self.stdin)
            .map_err(|error| anyhow!("cannot read {}: {}", self.stdin.display(), cause(&error)))?;
        let mut words =
            if trial.is_recorded { recording::prefix(&self.scratch) } else { Vec::new() };
        words.extend_from_slice(&self.options.command);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).stdin(stdin).stdout(stdout).stderr(stderr);
        command
            .env(SETTING_VARIABLE, variable_value(&trial.setting))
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
        let max_bytes = length(&self.exact).map_or(u64::MAX, |exact| RUNAWAY_BYTES + 10 * exact);
        let before = stamp();
        let (ending, time) = self.supervisor.run(&mut command, limit, || {
            poll();
            [&output, &errors]
                .into_iter()
                .chain(result)
                .all(|path| length(path).unwrap_or(0) < max_bytes)
        })?;
        let failure = match ending {
            Ending::Exited(status) => {
                failure(status).map(|failure| failure + &last_message(&errors))
            }
            Ending::TimedOut => {
                Some(format!("hung, and was stopped after {}", duration(limit.as_nanos() as u64)))
            }
            Ending::Stopped => Some("wrote without end".into()),
        };
        let ended = Instant::now();
        let is_stale = stamp().is_none() || stamp() == before;
        let score = match (failure, result.filter(|_| is_stale)) {
            (Some(failure), _) => Err(failure),
            _ if trial.is_recorded => Ok(1.0),
            (_, Some(result)) => Err(format!("did not write {}", result.display())),
            _ => self.score(result.unwrap_or(&output), poll)?,
        };
        let log = fs::read(log)?;
        let mut outcome =
            Outcome::new(time, ended.elapsed(), score, &String::from_utf8_lossy(&log));
        if trial.is_recorded {
            for (name, worth) in recording::predictions(&self.scratch) {
                let section = outcome.sections.entry(name).or_default();
                (section.predicted, section.work_share) =
                    (Some(worth.speedup), Some(worth.work_share));
            }
        } else if trial.is_exact() && outcome.score.as_ref().is_ok_and(|&score| score < 1.0) {
            let outputs = [read(&self.exact)?, read(result.unwrap_or(&output))?];
            outcome.difference =
                lines::first_difference(&self.options.ignore_lines, [&outputs[0], &outputs[1]]);
        }
        Ok(outcome)
    }

    fn command_line(&self, trial: &Trial) -> String {
        let mut words = self.options.command_words();
        let mut variables = report::assignment(&trial.setting);
        if trial.has_delays {
            let own = std::env::args_os().next().unwrap_or("lockprof".into());
            let replay =
                [&own.to_string_lossy(), "tune", "--replay", &trial.seed.to_string(), "--"]
                    .map(String::from);
            words.splice(..0, replay);
        } else {
            variables += &format!(" {SEED_VARIABLE}={}", trial.seed);
        }
        let stdin = Some(self.stdin.to_string_lossy()).filter(|path| path != "/dev/null");
        let redirection = stdin.map(|path| format!(" < {}", shell_words(&[path.into()])));
        format!("{variables} {}{}", shell_words(&words), redirection.unwrap_or_default())
    }

    fn check_exact_output(&mut self) -> Result<()> {
        let (patterns, output) = (&self.options.ignore_lines, read(&self.exact)?);
        if let Some(pattern) = lines::unmatched(patterns, &output) {
            let pattern = shell_words(&[pattern.as_str().into()]);
            self.progress_line
                .say(&format!("--ignore-lines {pattern} matches no line of the exact output"));
        }
        if self.options.score.is_none() && output.is_empty() {
            self.progress_line.say(
                "the program's output is empty, so only its failures count; --result names a file",
            );
        } else if !output.is_empty() && lines::without(patterns, output).is_empty() {
            bail!("--ignore-lines matches every line of the output, so nothing is left to score");
        }
        Ok(())
    }
}

impl ProgramRunner<'_> {
    /// Creates a file in the scratch directory.
    fn create(&self, name: &str) -> Result<(File, PathBuf)> {
        let path = self.scratch.join(name);
        Ok((File::create(&path).with_context(|| format!("cannot write {}", path.display()))?, path))
    }

    fn without_ignored(&self, output: &Path) -> Result<Vec<u8>> {
        Ok(lines::without(&self.options.ignore_lines, read(output)?))
    }

    /// The file `output` or, if lines are ignored, a copy without them that is called `name`.
    fn for_scorer(&self, output: &Path, name: &str) -> Result<PathBuf> {
        if self.options.ignore_lines.is_empty() {
            return Ok(output.into());
        }
        let path = self.scratch.join(name);
        fs::write(&path, self.without_ignored(output)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// The outer error ends the search. The inner one is a failure of this run alone.
    fn score(&self, output: &Path, poll: impl Fn()) -> Result<Result<f64, String>> {
        if !self.exact.exists() {
            let (_, copy) = self.create("exact")?;
            let keep = fs::copy(output, &copy).and_then(|_| fs::rename(copy, &self.exact));
            keep.with_context(|| {
                format!("cannot copy {} to {}", output.display(), self.exact.display())
            })?;
        }
        let Some(scorer) = &self.options.score else {
            return Ok(Ok(compare::accuracy(
                self.options.compare.into(),
                &self.without_ignored(&self.exact)?,
                &self.without_ignored(output)?,
            )));
        };
        let ((stdout, printed), (stderr, errors)) =
            (self.create("score")?, self.create("score-errors")?);
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(score::script(scorer)).arg("score");
        command
            .arg(self.for_scorer(&self.exact, "exact-kept")?)
            .arg(self.for_scorer(output, "kept")?);
        command.stdin(std::process::Stdio::null()).stdout(stdout).stderr(stderr);
        let (ending, _) = self.supervisor.run(&mut command, SCORE_TIMEOUT, || {
            poll();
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
                last_message(&errors)
            )));
        }
        let printed = read(&printed)?;
        let advice = "it must end with an accuracy such as 0.93 or 93%";
        score::read_score(&printed)
            .map(Ok)
            .map_err(|why| anyhow!("the --score command {why}; {advice}"))
    }
}
