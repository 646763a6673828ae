//! The words that threads have been found waiting for, and the records of what was seen of them.

use lockprof_profile::live::{Entry, Finding, Id, Module, Node, Polled, Thread, Watched};
use rustc_hash::FxHashMap;

use crate::process::Place;
use crate::tables::Tables;

/// Past this many, new words on the heap share one record.
const MAX_RECORDS: usize = 2048;
/// Words that have not been waited for lately are forgotten when there are this many.
const MAX_WORDS: usize = 4096;
/// Once this many releases have been judged, only a few more are.
const ENOUGH_VERDICTS: u64 = 48;
/// A queue's word is one thread's own if that thread alone has been found spinning on it, this often.
const QUEUE_NODE_SAMPLES: u64 = 3;

pub struct Word<'a> {
    pub record: Entry<'a, Polled>,
    pub bytes: u8,
    pub is_queue: bool,
    /// Whether it has been released by swapping in zero.
    pub is_free_at_zero: bool,
    /// Whether a thread that arrives first touches it with another instruction than the one that polls.
    pub has_entry: bool,
    /// The last thread that was found spinning on it, and how often. That is zero if there have been others.
    spinner: Option<(u32, u64)>,
    /// When a thread was last found asleep for it, and last found in its loop while running.
    pub slept_at: u64,
    pub spun_at: u64,
    /// It is not to be watched before this time.
    pub rests_until: u64,
    /// How many more of its holds were too short to attribute than were not.
    pub brief_holds: i64,
}

impl Word<'_> {
    pub fn add_spinner(&mut self, tid: u32) {
        let count = self
            .spinner
            .map_or(1, |(first, count)| if first == tid && count > 0 { count + 1 } else { 0 });
        self.spinner = Some((tid, count));
        self.record.is_queue_node.set((self.is_queue && count >= QUEUE_NODE_SAMPLES).into());
    }

    /// Whether a thread that has just arrived looks like a spinner. One that has a word of its own in a queue writes it first.
    pub fn counts_arrivals(&self) -> bool {
        !self.has_entry && (!self.is_queue || matches!(self.spinner, Some((_, 0))))
    }

    pub fn wants_verdict(&self) -> bool {
        self.record.like_lock.get() + self.record.unlike_lock.get() < ENOUGH_VERDICTS
            || fastrand::u8(..16) == 0
    }

    /// Traps slow the program, so a word is watched less once there is little more to learn from it.
    pub fn is_worth_a_look(&self, now: u64) -> bool {
        let (like, unlike) = (self.record.like_lock.get(), self.record.unlike_lock.get());
        let one_in = if unlike >= 12 && unlike > like {
            32
        } else if self.brief_holds > 64 {
            8
        } else {
            1
        };
        now >= self.rests_until && fastrand::u8(..one_in) == 0
    }
}

type Key = (Id<Polled>, Id<Node>, Finding, Option<(Id<Thread>, Id<Node>)>);

#[derive(Default)]
pub struct Words<'a> {
    pub by_place: FxHashMap<Place, Word<'a>>,
    statics: FxHashMap<(Id<Module>, u64), Entry<'a, Polled>>,
    /// How many records the other words have, and the last of them.
    others: Option<(usize, Entry<'a, Polled>)>,
    findings: FxHashMap<Key, Entry<'a, Watched>>,
}

impl<'a> Words<'a> {
    /// `variable` is where the word is in a module, if it is.
    pub fn add(
        &mut self,
        tables: &mut Tables<'a>,
        place: Place,
        variable: Option<(Id<Module>, u64)>,
        now: u64,
    ) -> Option<&mut Word<'a>> {
        if self.by_place.len() >= MAX_WORDS {
            self.by_place.retain(|_, word| now - word.slept_at.max(word.spun_at) < super::HOT_NS.1);
        }
        let mut push = || {
            tables.log.push(|new: &Polled| {
                new.module.set_id(variable.map(|(module, _)| module));
                new.address.set(variable.map_or(0, |(_, address)| address));
            })
        };
        let record = match (variable, self.others) {
            (Some(variable), _) if self.statics.contains_key(&variable) => self.statics[&variable],
            (Some(variable), _) if self.statics.len() < MAX_RECORDS => {
                *self.statics.entry(variable).or_insert(push()?)
            }
            (_, Some((MAX_RECORDS, last))) => last,
            (_, others) => {
                self.others.insert((others.map_or(0, |(count, _)| count) + 1, push()?)).1
            }
        };
        let word = Word {
            record,
            bytes: 4,
            is_queue: false,
            is_free_at_zero: false,
            has_entry: false,
            spinner: None,
            slept_at: 0,
            spun_at: 0,
            rests_until: 0,
            brief_holds: 0,
        };
        Some(self.by_place.entry(place).or_insert(word))
    }

    pub fn count(
        &mut self,
        tables: &mut Tables<'a>,
        key @ (word, waiter, finding, release): Key,
        weight: u64,
    ) -> Option<Id<Watched>> {
        let known = self.findings.get(&key).copied();
        let record = known.or_else(|| {
            tables.log.push(|new: &Watched| {
                new.word.set_id(word);
                new.waiter.set_id(waiter);
                finding.store(&new.finding);
                new.holder.set_id(release.map(|(thread, _)| thread));
                new.release.set_id(release.map(|(_, node)| node));
            })
        })?;
        self.findings.insert(key, record);
        record.weight.add(weight);
        record.samples.add(1);
        Some(record.id)
    }
}
