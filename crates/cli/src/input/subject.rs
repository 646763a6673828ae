//! A profile as the user asked to see it, and the words for what that is.

use std::cell::OnceCell;

use anyhow::{Result, anyhow};
use lockprof_analysis::candidates::{self, Candidate};
use lockprof_analysis::causes::{self, Chain};
use lockprof_analysis::other_waits::{self, OtherWait};
use lockprof_analysis::speedup::Speedups;
use lockprof_analysis::tree::Naming;
use lockprof_analysis::waits::{self, LeftOut};
use lockprof_analysis::{Measure, NoMatch, Selection, runs, time};

use super::Loaded;
use super::window::Window;
use crate::arguments::{Query, Waits};
use crate::text::{count, duration, plural, shell_words};

/// How many warnings are shown for a sum of runs, in which each run may have warnings of its own.
const MAX_WARNINGS: usize = 12;

pub fn no_match(error: &NoMatch) -> anyhow::Error {
    let view = match error.what {
        "lock" => "--locks --waits all",
        "thread" => "--threads",
        "process" => "--processes",
        _ => "--flat",
    };
    anyhow!("{error}; `lockprof report {view} --min-percent 0` lists names")
}

/// What every view and export starts from: the filtered profile, and the options that say how to show it.
pub struct Subject<'a> {
    pub selection: Selection<'a>,
    pub measure: Measure,
    pub naming: Naming,
    pub query: &'a Query,
    pub left_out: &'a LeftOut,
    /// The part of the run that `--from` and `--to` chose.
    pub window: Option<&'a Window>,
    pub speedups: Speedups<'a>,
    other_waits: OnceCell<Vec<OtherWait>>,
    pub chains: Vec<Chain<'a>>,
    /// What shares are of: the whole profile's wall time for that metric, and otherwise its effort.
    whole: u64,
}

impl<'a> Subject<'a> {
    pub fn new(loaded: &'a Loaded, query: &'a Query) -> Result<Self> {
        super::check_overrides(&[loaded])?;
        let subject = Self::even_if_unmatched(loaded, query);
        subject.selection.unmatched().first().map(no_match).map_or(Ok(subject), Err)
    }

    pub fn even_if_unmatched(loaded: &'a Loaded, query: &'a Query) -> Self {
        let mut selection = Selection::even_if_unmatched(&loaded.profile, &query.filters());
        selection.by_thread = loaded.by_thread.as_deref();
        let left_out = &loaded.left_out;
        let (measure, other_waits) = (query.measure(), OnceCell::new());
        let wall = loaded.profile.samples.iter().filter(|one| Measure::Wall.includes(one.metric()));
        let whole = if measure == Measure::Wall {
            wall.map(|one| one.value).sum()
        } else {
            selection.effort.total()
        };
        let (speedups, chains) = (Speedups::new(&loaded.profile), causes::chains(&selection));
        Self {
            selection,
            measure,
            naming: query.naming(),
            query,
            left_out,
            window: loaded.window.as_ref(),
            speedups,
            other_waits,
            chains,
            whole,
        }
    }

    pub fn other_waits(&self) -> &[OtherWait] {
        self.other_waits
            .get_or_init(|| other_waits::of(&self.selection, self.query.waits == Waits::Locks))
    }

    /// Whether every run has causes, overhead, pairs and loops. A window has no causes or overhead.
    pub fn has_causes(&self) -> bool {
        self.has_pairs() && self.window.is_none()
    }

    /// Whether every run has pairs and loops.
    pub fn has_pairs(&self) -> bool {
        causes::is_recorded(self.selection.profile)
    }

    /// Whether the metric is one that the profile is too old to have.
    pub fn lacks_metric(&self) -> bool {
        matches!(self.measure, Measure::Cause | Measure::Overhead)
            && !self.has_causes()
            && self.total() == 0
    }

    /// The waiting that may be for locks or for something else, or zero if it is too little to matter.
    fn of_unknown_use(&self) -> u64 {
        let (ns, effort) = (waits::of_unknown_use(&self.selection), self.selection.effort);
        if ns > effort.wait / 20 || ns > effort.total() / 100 { ns } else { 0 }
    }

    /// The waiting that is not counted and may be for locks, or zero if it is too little to matter.
    pub fn unexplained(&self) -> u64 {
        match self.query.waits {
            Waits::Conditions => 0,
            _ => other_waits::unexplained(&self.selection, self.other_waits()),
        }
    }

    /// What [`Self::share`] is a share of.
    pub fn whole_name(&self) -> &'static str {
        if self.measure == Measure::Wall { "all time" } else { "effort" }
    }

    pub fn metric_meaning(&self) -> &'static str {
        match self.measure {
            Measure::Blame => "Blame: who made threads wait",
            Measure::Wait if self.query.waits == Waits::Locks => {
                "Wait: where threads waited for locks"
            }
            Measure::Wait => "Wait: where threads waited",
            Measure::Suspect => "Suspect: who was working while threads waited",
            Measure::Held => "Held: processor time inside critical sections",
            Measure::Work => "Work: processor time outside waits",
            Measure::Cause => "Cause: what holders were doing while threads waited",
            Measure::Overhead => "Overhead: processor time spent operating contended locks",
            Measure::Wall => "Wall: where threads spent their time, running or not",
        }
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        match self.window {
            Some(_) => Vec::new(),
            None => candidates::rank(&self.selection, &self.left_out.samples),
        }
    }

    pub fn lock_of(&self, candidate: &Candidate) -> &'a str {
        candidate.lock_name(self.selection.profile)
    }

    /// A thread's name and id.
    pub fn thread_label(&self, index: u32) -> String {
        let thread = &self.selection.profile.threads[index as usize];
        format!("{} ({})", thread.name, thread.tid)
    }

    pub fn total(&self) -> u64 {
        self.selection.total(self.measure)
    }

    /// `ns` as a fraction of the whole profile's effort, or of its wall time under that metric.
    pub fn share(&self, ns: u64) -> f64 {
        ns as f64 / self.whole.max(1) as f64
    }

    /// Whether a loss of `ns` is large enough to deserve advice.
    pub fn is_notable(&self, ns: u64) -> bool {
        ns > 0 && ns >= self.selection.effort.total() / 100
    }

    /// What was run.
    pub fn command(&self) -> String {
        let runs = &self.selection.profile.runs;
        let first = runs.first().map(|run| shell_words(&run.command)).unwrap_or_default();
        match runs.len() {
            0 | 1 => first,
            all => format!("{first} and {}", plural(all as u64 - 1, "more run")),
        }
    }

    /// How long it ran, with how many threads, and its exit status if it failed.
    pub fn circumstances(&self) -> String {
        let profile = self.selection.profile;
        let (ns, threads) = (runs::duration_ns(profile), runs::thread_count(profile));
        let status = runs::failure_status(profile)
            .map(|status| format!(", exit status {}", count(status.into())));
        let sampled = if runs::is_agentless(profile) { ", sampled from outside" } else { "" };
        let summed = if profile.runs.len() > 1 { " in all" } else { "" };
        format!(
            "{}{summed}, {}{}{sampled}",
            duration(ns),
            plural(threads, "thread"),
            status.unwrap_or_default()
        )
    }

    /// The filters in force, as they were typed.
    pub fn filters(&self) -> Option<String> {
        let query = self.query;
        let lists = [
            ("lock", &query.lock),
            ("thread", &query.thread),
            ("process", &query.process),
            ("function", &query.function),
        ];
        let words = lists.into_iter().flat_map(|(flag, patterns)| {
            patterns.iter().flat_map(move |pattern| [format!("--{flag}"), pattern.clone()])
        });
        let times = [("--from", query.from), ("--to", query.to)].into_iter();
        let times = times.filter_map(|(flag, time)| {
            Some([flag.into(), format!("{}s", time?.as_nanos() as f64 / 1e9)])
        });
        Some(shell_words(&words.chain(times.flatten()).collect::<Vec<_>>()))
            .filter(|words| !words.is_empty())
    }

    /// What the recordings missed, and other reasons to doubt the figures.
    pub fn warnings(&self) -> Vec<String> {
        let profile = self.selection.profile;
        let mut warnings = runs::warnings(profile);
        if profile.runs.len() > 1 && warnings.len() > MAX_WARNINGS {
            let more = warnings.split_off(MAX_WARNINGS).len() as u64;
            warnings
                .push(format!("the profiles have {} of their own", plural(more, "more warning")));
        }
        warnings.extend(runs::rank_mismatch(profile).map(|mismatch| mismatch.to_string()));
        let is_needed = matches!(self.measure, Measure::Cause | Measure::Overhead)
            && self.total() > 0
            || self.query.loops;
        if is_needed && !self.has_pairs() {
            warnings.push("a profile from an earlier release has no causes, overhead or loops; record it again".into());
        }
        warnings.extend(self.window.iter().flat_map(|window| window.warnings()));
        let unknown = self.of_unknown_use();
        if unknown > 0 {
            warnings.push(format!(
                "{} of this waiting is on futexes or loops of unknown use, as in a stripped program: it may \
                 be contention or idle threads, and symbols would tell which",
                duration(unknown)
            ));
        }
        warnings
    }

    /// What to call the waiting that was chosen.
    pub fn kind_of_waiting(&self) -> &'static str {
        match self.query.waits {
            Waits::Locks if self.of_unknown_use() <= self.selection.effort.wait / 20 => {
                "Lock contention cost"
            }
            Waits::Conditions => "Waiting on conditions took",
            _ => "Waiting took",
        }
    }

    /// Why there is nothing to show, when the metric's total is zero.
    pub fn why_empty(&self) -> &'static str {
        match self.measure {
            Measure::Wall if !time::is_recorded(self.selection.profile) => {
                crate::report::WALL_NOT_RECORDED
            }
            Measure::Cause | Measure::Overhead if !self.has_causes() => {
                crate::report::CAUSES_NOT_RECORDED
            }
            _ if self.selection.is_filtered() => "Nothing passes the filters.",
            Measure::Overhead => "No sample fell in the operations of a contended lock.",
            Measure::Work => "No work was measured.",
            Measure::Held => "No sample fell inside a section whose lock is seen being taken.",
            Measure::Suspect if self.selection.effort.wait > 0 => {
                "No thread was sampled at work while others waited."
            }
            _ if self.unexplained() > 0 => {
                "No wait for a known lock was seen, but other waits may be for locks."
            }
            _ if runs::is_incomplete(self.selection.profile) => {
                "No waiting was seen, but part of the run was out of sight."
            }
            _ if !self.selection.profile.open_waits.is_empty() => {
                "No waiting was timed, but some waits never ended."
            }
            _ if runs::is_agentless(self.selection.profile) => {
                "No waiting was seen, but sampling from outside misses many brief waits."
            }
            _ if self.query.waits == Waits::Conditions => {
                "No thread waited on a condition, barrier or semaphore."
            }
            _ if self.window.is_some() => "No thread waited for a lock in this part of the run.",
            _ => "No contention: no thread waited for a lock.",
        }
    }
}
