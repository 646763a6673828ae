//! The log of when threads waited, held locks, slept and were sampled, with its contexts named.

use std::collections::BTreeMap;

use lockprof_profile::file::{Metric, Profile};
use lockprof_profile::live::{self, Entry, Id, SpanKind};
use rustc_hash::FxHashMap;

use super::Inputs;
use crate::collect::amount;
use crate::collect::open_waits::{Instance, instance};
use crate::collect::tallies::Tally;

/// One lock, as opposed to a row of them. The numbers start at zero.
pub type Word = usize;

#[derive(Clone, Copy)]
pub struct Span {
    pub thread: u32,
    pub from: u64,
    pub to: u64,
    pub what: What,
}

#[derive(Clone, Copy)]
pub enum What {
    Wait(Wait),
    Hold(Hold),
    Asleep { context: u32 },
    Sample { context: u32, weight: u64, is_asleep: bool },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Wait {
    pub word: Word,
    pub lock: u32,
    pub context: u32,
}

#[derive(Clone, Copy)]
pub struct Hold {
    pub word: Word,
    pub lock: u32,
    /// `None` if it was never released.
    pub release: Option<u32>,
    /// Its waiters, and for how long before its end each had been waiting on average.
    pub waiters: u64,
    pub each_ns: u64,
}

#[derive(Default)]
pub struct Spans {
    pub all: Vec<Span>,
    /// For each word, the times at which it was seen to change hands.
    changes: Vec<Vec<u64>>,
    words: FxHashMap<Instance, Word>,
}

impl Spans {
    pub fn read(inputs: &Inputs, profile: &Profile) -> Self {
        let mut spans = Self::default();
        let sleeps =
            FxHashMap::from_iter(inputs.sleeps.iter().map(|sleep| (sleep.id.bits(), sleep)));
        let watched =
            FxHashMap::from_iter(inputs.watches.all.iter().map(|one| (one.id.bits(), one)));
        let blames = profile.samples.iter().filter(|sample| sample.metric() == Metric::Blame);
        let released =
            FxHashMap::from_iter(blames.filter_map(|one| Some((one.context, one.lock?))));
        for record in inputs.arena.records::<live::Span>() {
            let ((kind, id), from, to) =
                (record.subject.pair(), record.from.get(), record.to.get());
            let (id, weight) = (u64::from(id), amount(&record.weight));
            let mut add = |thread, from, to, what| spans.all.push(Span { thread, from, to, what });
            match SpanKind::from_code(kind.into()).filter(|_| from <= to) {
                Some(SpanKind::Work) => {
                    let Some(&Tally { thread, context, .. }) = tally(inputs, id) else { continue };
                    add(thread, from, from, What::Sample { context, weight, is_asleep: false });
                }
                Some(SpanKind::Sleep) => {
                    let Some(sleep) = sleeps.get(&id) else { continue };
                    let context = sleep.context;
                    add(
                        sleep.thread,
                        from,
                        from,
                        What::Sample { context, weight, is_asleep: true },
                    );
                    add(sleep.thread, from, to, What::Asleep { context });
                }
                Some(SpanKind::Watched) => {
                    let Some(one) = watched.get(&id) else { continue };
                    let Some((thread, release)) = one.release else { continue };
                    let Some(&lock) = released.get(&release) else { continue };
                    // The waiter's thread is not known, and nothing else is seen of this word.
                    let (word, release) = (spans.changes.len(), Some(release));
                    add(u32::MAX, from, to, What::Wait(Wait { word, lock, context: one.waiter }));
                    add(
                        thread,
                        from,
                        to,
                        What::Hold(Hold { word, lock, release, waiters: 1, each_ns: to - from }),
                    );
                    spans.changes.push(Vec::new());
                }
                Some(kind) => _ = spans.add_timed(inputs, kind, record, id),
                None => {}
            }
        }
        let mut holds = BTreeMap::new();
        for open in inputs.open {
            let (word, lock, from, to) =
                (spans.word(open.instance), open.lock, open.since, open.since + open.ns);
            let what = open.context.map(|context| What::Wait(Wait { word, lock, context }));
            spans.all.extend(what.map(|what| Span { thread: open.thread, from, to, what }));
            if let Some(thread) = open.holder {
                let what = What::Hold(Hold { word, lock, release: None, waiters: 1, each_ns: 0 });
                let hold = holds.entry((word, thread)).or_insert(Span { thread, from, to, what });
                hold.from = hold.from.min(from);
            }
        }
        spans.all.extend(holds.into_values());
        spans.trim(inputs);
        spans
    }

    pub fn word_count(&self) -> usize {
        self.changes.len()
    }

    fn word(&mut self, instance: Instance) -> Word {
        *self.words.entry(instance).or_insert_with(|| {
            self.changes.push(Vec::new());
            self.changes.len() - 1
        })
    }

    fn add_timed(
        &mut self,
        inputs: &Inputs,
        kind: SpanKind,
        record: Entry<live::Span>,
        id: u64,
    ) -> Option<()> {
        let (arena, &Tally { thread, context, .. }) = (inputs.arena, tally(inputs, id)?);
        let owner = arena
            .get(arena.get(Id::<live::Tally>::from_bits(id)?)?.thread.id::<live::Thread>()?)?;
        let word = self.word(instance(owner.process.id()?, record.address.get()));
        let lock = *inputs.indexes.locks.by_record.get(&record.lock.id()?)?;
        let ((each, waiters), from, to) =
            (record.weight.pair(), record.from.get(), record.to.get());
        let what = match kind {
            SpanKind::Hold => What::Hold(Hold {
                word,
                lock,
                release: Some(context),
                waiters: waiters.into(),
                each_ns: each.into(),
            }),
            _ => What::Wait(Wait { word, lock, context }),
        };
        // Readers come and go while others hold the lock.
        let is_exclusive = arena.get(record.lock.id::<live::Lock>()?)?.kind.get()
            != live::LockKind::ReadWrite as u64;
        self.changes[word].extend((kind != SpanKind::Wait && is_exclusive).then_some(to));
        self.all.push(Span { thread, from, to, what });
        Some(())
    }

    /// Starts each hold no earlier than the last change of hands, and keeps only the time that was asked for.
    fn trim(&mut self, inputs: &Inputs) {
        self.changes.iter_mut().for_each(|times| times.sort_unstable());
        let start = inputs.arena.header().window_start.get();
        for span in &mut self.all {
            if let What::Hold(hold) = span.what {
                let times = &self.changes[hold.word];
                let last = times[..times.partition_point(|&at| at < span.to)].last();
                span.from = span.from.max(last.copied().unwrap_or(0));
            }
            (span.from, span.to) = (span.from.max(start), span.to.min(inputs.ended));
        }
        self.all.retain(|span| {
            span.from < span.to || span.from == span.to && matches!(span.what, What::Sample { .. })
        });
    }
}

fn tally<'a>(inputs: &Inputs<'a>, id: u64) -> Option<&'a Tally> {
    let index = inputs.tallies.binary_search_by_key(&id, |tally| tally.id.bits()).ok()?;
    Some(&inputs.tallies[index])
}
