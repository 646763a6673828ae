//! All that one refresh shows. It owns its text, so the profile that it came from can be dropped.

use std::time::Duration;

use anyhow::Result;
use lockprof_analysis::collect::OPEN_WAITS_WARNING;
use lockprof_analysis::locks::{self, Row};
use lockprof_analysis::other_waits::OtherWait;
use lockprof_analysis::{pairing, runs, waits};
use lockprof_profile::file::Profile;

use super::stacks::Stacks;
use super::trends::{Key, Trend, Trends};
use crate::arguments::Query;
use crate::input::{Loaded, Subject, check_overrides};
use crate::report;
use crate::text::{Cell, Style, duration, percent, plural, shell_words};

const MOST_LOCKS: usize = 30;
const MOST_OTHER_WAITS: usize = 2;
const CALLERS_SHOWN: usize = 3;

/// The part of the session that a reading covers.
#[derive(Clone, Copy)]
pub enum Period {
    /// It ended `elapsed_ns` into the session. Causes are divided as they were in the last `causes_ns`.
    Window {
        elapsed_ns: u64,
        causes_ns: u64,
    },
    Whole,
}

pub struct Reading {
    pub period: Period,
    pub duration_ns: u64,
    pub threads: u64,
    /// Whether there is no agent, so that every figure is an estimate.
    pub is_sampled: bool,
    pub headline: String,
    pub division_of_time: Option<String>,
    pub deadlock: Option<String>,
    /// Worst first.
    pub locks: Vec<Lock>,
    /// How many more locks had waiting.
    pub unlisted: usize,
    /// The waits that may be for locks which lockprof does not know, and what to do about them.
    pub other_waits: Vec<Vec<Cell>>,
    pub advice: Option<String>,
    pub warnings: Vec<String>,
    /// The time until the next refresh, if the cost of this one has put it off.
    pub slowed_to: Option<Duration>,
}

#[derive(Default)]
pub struct Lock {
    pub key: Key,
    pub name: String,
    pub trend: Trend,
    pub wait_ns: u64,
    /// Its waiting, and that as a share of effort. Both are empty if it had none in this period.
    pub wait: String,
    pub share: String,
    pub stacks: Stacks,
}

impl Reading {
    pub fn new(
        profile: Profile,
        query: &Query,
        period: Period,
        trends: &mut Trends,
    ) -> Result<Self> {
        let loaded = Loaded::of(profile, query)?;
        let subject = Subject::even_if_unmatched(&loaded, query);
        let profile = subject.selection.profile;
        let mut rows = locks::rows(&subject.selection);
        rows.retain(|row| row.wait > 0);
        let wait = rows.iter().map(|row| row.wait).sum();
        let unlisted = rows.drain(MOST_LOCKS.min(rows.len())..).count();
        // Some thread of a busy program is always in a wait when a window ends.
        let mut warnings = subject.warnings();
        warnings.retain(|warning| !warning.starts_with(OPEN_WAITS_WARNING));
        warnings.extend(check_overrides(&[&loaded]).err().map(|error| error.to_string()));
        let (other_waits, advice) = unexplained(&subject);
        // A thread that had ended before the window began has the earliest possible end.
        let threads = profile.threads.iter().filter(|thread| thread.ended_ns > 1);
        Ok(Self {
            period,
            duration_ns: runs::duration_ns(profile),
            threads: match period {
                Period::Window { .. } => threads.count() as u64,
                Period::Whole => runs::thread_count(profile),
            },
            is_sampled: runs::is_agentless(profile),
            headline: report::time_lost(&subject, wait),
            division_of_time: report::division_of_time(&subject).map(|sentence| {
                format!("Time: {}", sentence.split_once(": ").map_or(&*sentence, |parts| parts.1))
            }),
            deadlock: deadlock(&subject),
            locks: follow(&subject, &rows, trends),
            unlisted,
            other_waits,
            advice,
            warnings,
            slowed_to: None,
        })
    }
}

/// The locks of `rows`, and then those that had waiting a little earlier.
fn follow(subject: &Subject, rows: &[Row], trends: &mut Trends) -> Vec<Lock> {
    let profile = subject.selection.profile;
    let (identities, length) = (pairing::identities(profile), runs::duration_ns(profile).max(1));
    let waiters =
        |row: &Row| (identities[row.index as usize].clone(), row.wait as f64 / length as f64);
    let followed = trends.add(rows.iter().map(waiters).collect()).iter().take(MOST_LOCKS);
    let locks = followed.enumerate().map(|(index, one)| {
        let (key, name, trend) = (one.key, one.identity.name.clone(), one.trend.clone());
        let Some(row) = rows.get(index) else {
            return Lock { key, name, trend, ..Lock::default() };
        };
        let wait = format!("{}{}", if row.lock.is_sampled { "~" } else { "" }, duration(row.wait));
        let (share, stacks) = (percent(subject.share(row.wait)), Stacks::new(subject, row));
        Lock { key, name, trend, wait_ns: row.wait, wait, share, stacks }
    });
    locks.collect()
}

fn deadlock(subject: &Subject) -> Option<String> {
    let stuck = waits::notable_groups(&subject.selection);
    let stuck = Vec::from_iter(stuck.iter().filter(|group| group.first.is_deadlocked));
    let locks = &subject.selection.profile.locks;
    let names = Vec::from_iter(stuck.iter().map(|one| &*locks[one.first.wait.lock as usize].name));
    let threads = plural(stuck.iter().map(|group| 1 + group.others).sum(), "thread");
    (!names.is_empty()).then(|| format!("Deadlock: {threads}, on {}.", names.join(" and ")))
}

/// The largest waits that may be for locks, and what to do about them.
fn unexplained(subject: &Subject) -> (Vec<Vec<Cell>>, Option<String>) {
    let (selection, total) = (&subject.selection, subject.unexplained());
    if total == 0 {
        return (Vec::new(), None);
    }
    let waits = subject.other_waits().iter().filter(|wait| wait.unexplained_ns >= total / 20);
    let waits = Vec::from_iter(waits.take(MOST_OTHER_WAITS));
    let name = |&frame: &u32| subject.naming.name(selection, frame).into_owned();
    let row = |wait: &&OtherWait| {
        let mut names = Vec::from_iter(wait.callers.iter().map(name));
        names.dedup();
        names.truncate(CALLERS_SHOWN);
        let place = wait.callers.first().and_then(|&frame| selection.location(frame));
        vec![
            Cell::number(format!("~{}", duration(wait.unexplained_ns))),
            Cell::name(report::how_it_waited(subject, wait) + " (?)").style(Style::Warning),
            Cell::name(names.join(" ← ")).place(place),
        ]
    };
    let advice = match waits.first().and_then(|wait| wait.callers.first()).map(name) {
        Some(name) => format!("(?) may be a lock. If so, use --as-lock {}", shell_words(&[name])),
        None => format!("{} of waiting is unexplained.", duration(total)),
    };
    (waits.iter().map(row).collect(), Some(advice))
}
