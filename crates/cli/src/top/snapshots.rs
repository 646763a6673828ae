//! The few earlier copies of the live tables from which a window can start.

use std::collections::{BTreeMap, VecDeque};

use lockprof_analysis::collect::subtracted_records;
use lockprof_profile::live::{Arena, PAGE_BYTES, Word};

use crate::record::Moment;

const PAGE_WORDS: usize = PAGE_BYTES / size_of::<Word>();
/// The copies are at least this part of a window apart, which bounds their number.
const PER_WINDOW: u64 = 6;

/// A copy of only the pages that have counters. What grows in a long run is the logs, which are left out.
pub struct Snapshot {
    pub moment: Moment,
    /// By the index of their first word.
    pages: BTreeMap<usize, Box<[u64]>>,
}

impl Snapshot {
    pub fn new(words: &[Word], moment: Moment) -> Self {
        let mut pages = BTreeMap::new();
        let records = Arena::open(words).map(|tables| subtracted_records(tables).chain([0]));
        for start in records.into_iter().flatten().map(|at| at as usize / PAGE_WORDS * PAGE_WORDS) {
            let copy = || words[start..start + PAGE_WORDS].iter().map(Word::get).collect();
            pages.entry(start).or_insert_with(copy);
        }
        Self { moment, pages }
    }

    pub fn words(&self) -> Vec<Word> {
        let end = self.pages.last_key_value().map_or(0, |(start, _)| start + PAGE_WORDS);
        let mut words = Vec::with_capacity(end);
        for (&start, page) in &self.pages {
            words.resize_with(start, Word::default);
            words.extend(page.iter().copied().map(Word::new));
        }
        words
    }
}

pub struct Snapshots {
    /// Oldest first.
    ring: VecDeque<Snapshot>,
    window_ns: u64,
}

impl Snapshots {
    /// `start` is when the recording began, with empty tables.
    pub fn new(start: Moment, window_ns: u64) -> Self {
        Self { ring: [Snapshot::new(&[], start)].into(), window_ns }
    }

    /// The copy that is nearest to one window before `now`. Those before it are forgotten.
    pub fn start_of_window(&mut self, now: u64) -> &Snapshot {
        let miss = |one: &Snapshot| now.saturating_sub(one.moment.ns).abs_diff(self.window_ns);
        while self.ring.get(1).is_some_and(|next| miss(next) <= miss(&self.ring[0])) {
            self.ring.pop_front();
        }
        &self.ring[0]
    }

    /// Keeps a copy of the tables at time `now`, unless there is one from just before.
    pub fn offer(&mut self, now: u64, snapshot: impl FnOnce() -> Snapshot) {
        if self.ring.back().is_none_or(|last| now - last.moment.ns >= self.window_ns / PER_WINDOW) {
            self.ring.push_back(snapshot());
        }
    }
}

#[cfg(test)]
mod tests {
    use lockprof_profile::live::{Account, Log, Span};

    use super::*;

    fn moment(ns: u64) -> Moment {
        let mut moment = Moment::now(0);
        moment.ns = ns;
        moment
    }

    #[test]
    fn the_ring_stays_small_and_windows_keep_their_length() {
        for (step, shortest, longest) in [(10, 550, 650), (100, 600, 600), (2000, 2000, 2000)] {
            let mut snapshots = Snapshots::new(moment(0), 600);
            for now in (1..200).map(|refresh| refresh * step) {
                let length = now - snapshots.start_of_window(now).moment.ns;
                assert!((shortest.min(now)..=longest).contains(&length), "{length} at {now}");
                snapshots.offer(now, || Snapshot::new(&[], moment(now)));
                assert!(snapshots.ring.len() <= PER_WINDOW as usize + 2);
            }
        }
    }

    #[test]
    fn a_copy_keeps_every_counter_and_no_page_of_spans() {
        let words = Vec::from_iter((0..100 * PAGE_WORDS).map(|_| Word::default()));
        let arena = Arena::create(&words);
        let mut log = Log::new(arena, |_| true);
        for wait in [7, 8] {
            (0..3600).for_each(|_| _ = log.push(|_: &Span| {}).unwrap());
            log.push(|account: &Account| account.wait.set(wait)).unwrap();
        }
        let snapshot = Snapshot::new(&words, moment(0));
        assert_eq!(snapshot.pages.len(), 3);
        let copy = snapshot.words();
        let accounts = Arena::open(&copy).unwrap().records::<Account>();
        let waits = accounts.map(|one| (one.wait.get(), arena.get(one.id).unwrap().wait.get()));
        assert_eq!(Vec::from_iter(waits), [(7, 7), (8, 8)]);
    }
}
