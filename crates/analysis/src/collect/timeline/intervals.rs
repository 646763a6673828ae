//! Reading the logs of events and spans into one list.

use lockprof_profile::file::{Event, EventKind};
use lockprof_profile::live::{self, Id, Span, SpanKind, Stream};
use rustc_hash::{FxHashMap, FxHashSet};

use super::sampled::{self, Sampled};
use crate::builder::Builder;
use crate::collect::amount;
use crate::collect::causes::Inputs;
use crate::collect::open_waits::{Instance, Open, instance};
use crate::collect::tallies::Tally;
use crate::timeline::clipped;

pub const STREAMS: [Stream; 3] = [Stream::LockEvents, Stream::SignalEvents, Stream::ObservedEvents];

#[derive(Clone, Copy)]
pub struct Interval {
    pub event: Event,
    /// The stream of events that has it. `None` if it is a span, which stands for others like it.
    pub stream: Option<Stream>,
    /// The time that it stands for.
    pub weight: u64,
    /// False if it is a lone sample that has been given the length of its weight.
    pub is_measured: bool,
}

impl Interval {
    pub fn new(kind: EventKind, thread: u32, context: u32, (from, to): (u64, u64)) -> Self {
        let (mut event, ns) = (Event::default(), to.saturating_sub(from));
        (event.kind, event.thread, event.context) = (kind as i32, thread, context);
        (event.from_ns, event.length_ns, event.value_ns) = (from, ns, ns);
        Self { event, stream: None, weight: ns, is_measured: true }
    }
}

struct Reader<'a> {
    inputs: &'a Inputs<'a>,
    sampled: Sampled<'a>,
    /// The first numbers go to the sampled locks, of which each row counts as one instance.
    instances: FxHashMap<Instance, u32>,
    rows: u32,
}

/// Every wait, hold and sample of work, in the order of their starts. Times count from the start of the run.
pub fn read(inputs: &Inputs, duration_ns: u64, builder: &Builder) -> Vec<Interval> {
    let (arena, rows) = (inputs.arena, builder.profile.locks.len() as u32);
    let sampled = Sampled::new(inputs, builder);
    let mut reader = Reader { inputs, sampled, instances: FxHashMap::default(), rows };
    let (mut all, mut seen) = (Vec::new(), FxHashSet::default());
    let identity = |span: &Span| (span.subject.pair().0, span.to.get(), owner(inputs, span));
    for event in arena.records::<live::Event>() {
        seen.insert(identity(&event.span));
        all.extend(reader.interval(&event.span, true));
    }
    for span in arena.records::<Span>().filter(|span| !seen.contains(&identity(span))) {
        all.extend(reader.interval(&span, false));
    }
    all.extend(inputs.open.iter().filter_map(|open| reader.open_wait(open)));

    let start = inputs.ended.saturating_sub(duration_ns);
    all.retain_mut(|one| {
        let Some(event) = clipped(&one.event, start..inputs.ended) else { return false };
        one.event = event;
        one.event.from_ns -= start;
        one.weight = one.weight.min(duration_ns);
        true
    });
    all.sort_by_key(|one| one.event.from_ns);
    sampled::join_samples(all, &reader.sampled)
}

/// What tells a span from others of the same kind and time. An event may have a better context than its span.
fn owner(inputs: &Inputs, span: &Span) -> u64 {
    let (kind, record) = span.subject.pair();
    match SpanKind::from_code(kind.into()) {
        Some(SpanKind::Sleep | SpanKind::Watched) => record.into(),
        _ => tally(inputs, record).map_or(0, |tally| tally.thread.into()),
    }
}

fn tally<'a>(inputs: &Inputs<'a>, id: u32) -> Option<&'a Tally> {
    let index = inputs.tallies.binary_search_by_key(&id.into(), |tally| tally.id.bits()).ok()?;
    Some(&inputs.tallies[index])
}

impl Reader<'_> {
    fn interval(&mut self, span: &Span, is_event: bool) -> Option<Interval> {
        let ((kind, record), from, to) = (span.subject.pair(), span.from.get(), span.to.get());
        // The program can overwrite these.
        (from <= to && to < 1 << 62).then_some(())?;
        let weight = amount(&span.weight);
        match SpanKind::from_code(kind.into())? {
            SpanKind::Work => self.sampled.work(tally(self.inputs, record)?, to, weight),
            SpanKind::Sleep => self.sampled.sleep(record, (from, to), weight, is_event),
            SpanKind::Watched => self.sampled.hold(record, (from, to), is_event),
            SpanKind::Hold => self.timed(EventKind::Hold, span, is_event),
            SpanKind::WaitAndTake => self.timed(EventKind::Wait, span, is_event),
            SpanKind::Wait => self.timed(EventKind::FailedWait, span, is_event),
            _ => None,
        }
    }

    fn timed(&mut self, kind: EventKind, span: &Span, is_event: bool) -> Option<Interval> {
        let (arena, tally) = (self.inputs.arena, tally(self.inputs, span.subject.pair().1)?);
        let owner = arena.get(arena.get(tally.id)?.thread.id::<live::Thread>()?)?;
        let (lock, from, to): (Id<live::Lock>, _, _) =
            (span.lock.id()?, span.from.get(), span.to.get());
        let mut new = Interval::new(kind, tally.thread, tally.context, (from, to));
        new.event.lock = Some(*self.inputs.indexes.locks.by_record.get(&lock)?);
        new.event.instance = self.instance(instance(owner.process.id()?, span.address.get()));
        new.event.acquired = tally.acquired;
        if is_event {
            new.stream = Some(Stream::of_events(live::LockKind::load(&arena.get(lock)?.kind)?));
            let most = if kind == EventKind::Hold { u64::MAX } else { to - from };
            new.event.value_ns = amount(&span.weight).min(most);
        } else {
            let (each, waiters) = span.weight.pair();
            new.weight = arena.header().time_of_ticks(from, to).min(1 << 54);
            new.event.value_ns = match kind {
                EventKind::Hold => (u64::from(each) * u64::from(waiters)).min(1 << 54),
                _ => new.weight,
            };
        }
        Some(new)
    }

    fn open_wait(&mut self, open: &Open) -> Option<Interval> {
        let kind = if open.is_open { EventKind::OpenWait } else { EventKind::Wait };
        let times = (open.since, open.since.checked_add(open.ns).filter(|&to| to < 1 << 62)?);
        let mut new = Interval::new(kind, open.thread, open.context?, times);
        (new.event.lock, new.event.instance) = (Some(open.lock), self.instance(open.instance));
        Some(Interval { stream: Some(Stream::LockEvents), ..new })
    }

    fn instance(&mut self, instance: Instance) -> u32 {
        let next = self.rows + self.instances.len() as u32;
        *self.instances.entry(instance).or_insert(next)
    }
}
