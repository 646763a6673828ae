//! The table of locks, and the places in the program that hold them and wait for them.

use std::cmp::Reverse;
use std::hash::Hash;

use lockprof_profile::WAIT_CLASSES;
use lockprof_profile::file::{Class, Lock, Metric, Sample};
use rustc_hash::FxHashMap;

use crate::selection::Selection;

/// A line at which the program releases a lock, or waits for it.
#[derive(Clone, Copy)]
pub struct Site {
    pub lock: u32,
    pub frame: u32,
    pub value: u64,
    /// The context that contributes most, ending in `frame`.
    pub context: u32,
    /// For a holder, where that context took the lock, if known.
    pub acquired: Option<u32>,
}

pub struct Row<'a> {
    pub index: u32,
    pub lock: &'a Lock,
    pub wait: u64,
    pub handoff: u64,
    /// The part of the hand-off in which the woken thread had no processor.
    pub no_core: u64,
    pub unattributed: u64,
    pub overhead: u64,
    /// Contended acquisitions are counted exactly, and the rest are estimated.
    pub acquisitions: u64,
    pub contended: u64,
    /// A histogram of the waits by length, including those that never got the lock.
    pub waits: [u64; WAIT_CLASSES],
    pub longest_wait: u64,
    /// Estimates of the time for which it was held, and of the part that was off the processor.
    pub hold: u64,
    pub hold_off_cpu: u64,
    /// Largest first.
    pub holders: Vec<Site>,
    pub waiters: Vec<Site>,
    waiters_seen: u64,
}

impl Row<'_> {
    pub fn wait_count(&self) -> u64 {
        self.waits.iter().sum()
    }

    /// Whether its waits were counted one by one. Samples find only their total.
    pub fn has_wait_counts(&self) -> bool {
        self.wait_count() > 0 && !self.lock.is_sampled
    }

    /// Whether its holds are seen, and not only its waits.
    pub fn has_holds(&self) -> bool {
        self.lock.class() == Class::Lock && !self.lock.only_waits_seen
    }

    /// What shows it to be a lock: `hook`, `name`, `behaviour`, `shape` or `user`.
    pub fn seen_by(&self) -> &str {
        match &*self.lock.seen_by {
            "" if self.lock.only_waits_seen => "name",
            "" => "hook",
            other => other,
        }
    }

    /// `ns` as a fraction of the lock's waiting.
    pub fn share(&self, ns: u64) -> f64 {
        ns as f64 / self.wait as f64
    }

    /// The fraction of its hold time for which the holder was off the processor.
    pub fn off_cpu_share(&self) -> f64 {
        self.hold_off_cpu as f64 / self.hold as f64
    }

    pub fn mean_wait(&self) -> u64 {
        self.wait.checked_div(self.wait_count()).unwrap_or(0)
    }

    /// How many threads are waiting when a wait begins, that one included.
    pub fn mean_waiters(&self) -> f64 {
        self.waiters_seen as f64 / self.wait_count().max(1) as f64
    }
}

/// The sites of `metric` that pass the filters, largest first.
pub fn sites(selection: &Selection, metric: Metric) -> Vec<Site> {
    let (roles, profile) = (&selection.roles, selection.profile);
    let samples = selection.samples().filter(|sample| sample.metric() == metric);
    let key = |one: &Sample| {
        Some(((one.lock?, roles.site(profile, one.context), one.acquired), one.value))
    };
    let mut contexts: Vec<_> = samples.filter_map(key).collect();
    contexts.sort_unstable_by_key(|&(key, _)| key);

    // Each map holds a site and the value of its heaviest context. Sites are merged by frame first
    // and only then by name, because names are slow to hash.
    fn add<K: Hash + Eq>(sites: &mut FxHashMap<K, (Site, u64)>, key: K, new: Site, heaviest: u64) {
        let (site, most) = sites.entry(key).or_insert((Site { value: 0, ..new }, heaviest));
        let value = site.value + new.value;
        if (heaviest, Reverse(new.context)) > (*most, Reverse(site.context)) {
            (*site, *most) = (new, heaviest);
        }
        site.value = value;
    }
    let (mut frames, mut sites) = (FxHashMap::default(), FxHashMap::default());
    for same in contexts.chunk_by(|one, other| one.0 == other.0) {
        let ((lock, context, acquired), value) = (same[0].0, same.iter().map(|one| one.1).sum());
        let frame = selection.frame_of(context);
        add(&mut frames, (lock, frame), Site { lock, frame, value, context, acquired }, value);
    }
    for (site, heaviest) in frames.into_values() {
        let key = (site.lock, &selection.function(site.frame).name, selection.location(site.frame));
        add(&mut sites, key, site, heaviest);
    }
    let mut sites: Vec<_> = sites.into_values().map(|(site, _)| site).collect();
    sites.sort_by_key(|site| (Reverse(site.value), site.lock, site.frame));
    sites
}

/// The locks, worst first. Filters choose the rows and their sites; figures are the whole lock's.
pub fn rows<'a>(selection: &Selection<'a>) -> Vec<Row<'a>> {
    let mut rows = rows_without_sites(selection);
    let places: FxHashMap<_, usize> = rows.iter().map(|row| row.index).zip(0..).collect();
    for site in sites(selection, Metric::Blame) {
        rows[places[&site.lock]].holders.push(site);
    }
    for site in sites(selection, Metric::Wait) {
        rows[places[&site.lock]].waiters.push(site);
    }
    rows
}

pub fn rows_without_sites<'a>(selection: &Selection<'a>) -> Vec<Row<'a>> {
    let profile = selection.profile;
    let mut rows: Vec<_> = (profile.locks.iter().zip(0..))
        .map(|(lock, index)| Row {
            index,
            lock,
            wait: 0,
            handoff: 0,
            no_core: 0,
            unattributed: 0,
            overhead: 0,
            acquisitions: 0,
            contended: 0,
            waits: [0; WAIT_CLASSES],
            longest_wait: 0,
            hold: 0,
            hold_off_cpu: 0,
            holders: Vec::new(),
            waiters: Vec::new(),
            waiters_seen: 0,
        })
        .collect();
    for account in &profile.accounts {
        let row = &mut rows[account.lock as usize];
        row.acquisitions += account.contended + account.uncontended;
        row.contended += account.contended;
        row.hold += account.hold_ns;
        row.hold_off_cpu += account.hold_off_cpu_ns;
        row.waiters_seen += account.waiters;
        row.longest_wait = row.longest_wait.max(account.longest_wait_ns);
        row.waits.iter_mut().zip(&account.waits).for_each(|(sum, count)| *sum += count);
    }
    for sample in &profile.samples {
        let Some(row) = sample.lock.map(|lock| &mut rows[lock as usize]) else { continue };
        match sample.metric() {
            Metric::Wait => row.wait += sample.value,
            Metric::HandOff => row.handoff += sample.value,
            Metric::Unattributed => row.unattributed += sample.value,
            Metric::NoCore => row.no_core += sample.value,
            Metric::Overhead => row.overhead += sample.value,
            _ => {}
        }
    }

    let mut involved = vec![false; rows.len()];
    let locks =
        selection.samples().filter(|one| !one.metric().is_risk()).filter_map(|one| one.lock);
    locks.for_each(|lock| involved[lock as usize] = true);
    let mut rows: Vec<_> = rows
        .into_iter()
        .zip(involved)
        .filter_map(|(row, involved)| involved.then_some(row))
        .collect();
    rows.sort_by_key(|row| (Reverse((row.wait, row.hold, row.acquisitions)), &row.lock.name));
    rows
}
