//! Sampling a thread's work from outside, with a perf event that copies its registers and its stack.
//!
//! A sample costs the thread tens of microseconds, and an enabled event adds to each of its context
//! switches. So once a thread has had some samples, its event is enabled in only a random part of the
//! rounds. The analysis scales the samples to the thread's processor time.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use lockprof_profile::live::{self, Entry, Id, Node, Sampler as Kind, SpanKind};
use perf_event_open_sys::bindings as perf;

use crate::code::Loop;
use crate::event::{self, Event, Record, Sample};
use crate::memory::BlockReader;
use crate::process::Process;
use crate::task::Task;
use crate::thread::Sampler;

/// How many samples a thread gets before its event is enabled in only one round of so many.
const USUAL: (u64, u64) = (250, 4);
/// The same, for a thread that runs for less than this at a time.
const SWITCHING: (u64, u64) = (30, 16);
const SHORT_TURN_NS: u64 = 500_000;
/// The most events at once. Threads take turns if more are busy.
const MAX_EVENTS: usize = 32;
/// The event of a thread that has not run for this long is closed. So is one that has been open as long, if others are waiting.
const IDLE_NS: u64 = 1_000_000_000;
/// A thread that runs for less than one part in this many of its time is sampled as many times as often. It might
/// otherwise never run for a whole period while it has an event.
const SELDOM: u64 = 16;
/// After an event was wanted in vain, threads take turns for this long.
const SHORTAGE_NS: u64 = 500_000_000;

/// What the threads' events have in common.
pub struct Clocks {
    /// Each open event has a reference to this.
    open: Rc<()>,
    most: usize,
    /// Whether the system lets an event fire in the kernel. It is presumed to until it refuses.
    pub sees_kernel: bool,
    shortage_until: u64,
}

impl Default for Clocks {
    fn default() -> Self {
        // The rest is left for watchpoints.
        let most = (event::allowance() / 4).clamp(1, MAX_EVENTS);
        Self { open: Rc::new(()), most, sees_kernel: true, shortage_until: 0 }
    }
}

impl Clocks {
    fn open(&mut self, tid: u32, period: u64) -> io::Result<(Event, Rc<()>)> {
        if Rc::strong_count(&self.open) > self.most {
            self.shortage_until = crate::now() + SHORTAGE_NS;
            return Err(ErrorKind::WouldBlock.into());
        }
        let mut attributes = event::attributes(perf::PERF_TYPE_SOFTWARE, period, true);
        attributes.config = perf::PERF_COUNT_SW_TASK_CLOCK.into();
        attributes.set_exclude_kernel((!self.sees_kernel).into());
        match Event::open(tid, attributes) {
            Err(error) if self.sees_kernel && error.raw_os_error() == Some(libc::EACCES) => {
                self.sees_kernel = false;
                self.open(tid, period)
            }
            opened => Ok((opened?, self.open.clone())),
        }
    }
}

#[derive(Default)]
pub struct WorkSampler {
    event: Option<(Event, Rc<()>)>,
    /// While the event is enabled, how many periods each sample stands for.
    stride: Option<u64>,
    samples: u64,
    /// The time and the context of the latest.
    pub latest: Option<(u64, Id<Node>)>,
    /// The period of the event, and when it was opened.
    period: u64,
    opened_at: u64,
    /// When the thread lost its processor, if it did not ask to and has not had it back.
    preempted_at: Option<u64>,
    /// When it may try again to open an event.
    next_try: u64,
    /// The polling loop of its latest sample, and whether that sample is new.
    polling: (Option<Rc<Loop>>, bool),
}

impl WorkSampler {
    /// Call in each round in which the thread has run. Takes its samples, and decides whether it is to have
    /// any until the next call.
    pub fn update<'a>(
        &mut self,
        task: &Task,
        record: Entry<'a, live::Thread>,
        process: &mut Process,
        sampler: &mut Sampler<'a>,
    ) {
        let (usual_period, now) = (sampler.tables.arena.header().period.get(), crate::now());
        let (records, samples_before) =
            (self.event.as_mut().map(|(event, _)| event.records()), self.samples);
        let weight = self.period * self.stride.unwrap_or(1);
        for one in records.into_iter().flatten() {
            match one {
                Record::Sample(sample) => {
                    _ = self.add(sample, weight, (task, record), process, sampler)
                }
                Record::Switch { at, is_out: true, is_preempted } => {
                    self.preempted_at = is_preempted.then_some(at)
                }
                Record::Switch { at, .. } => {
                    if let Some(since) = self.preempted_at.take() {
                        record.timed_preemptions.add(1);
                        record.timed_preempted.add(at.saturating_sub(since));
                    }
                }
                Record::Lost => self.preempted_at = None,
            }
        }
        // Disabling the event now would lose this pre-emption, and the long ones most often.
        if self.preempted_at.is_some() && self.stride.is_some() && self.event.is_some() {
            return;
        }
        let is_switching = record.cpu.get() < SHORT_TURN_NS * record.turns.get();
        let (first, one_in) = if is_switching { SWITCHING } else { USUAL };
        let is_short = now < sampler.clocks.shortage_until;
        let is_seldom = is_short && SELDOM * record.cpu.get() < record.lifetime.get();
        let stride = if self.samples < first && (!is_short || is_seldom) { 1 } else { one_in };
        let wanted = Some(stride).filter(|&stride| fastrand::u64(..stride) == 0);
        let has_become_busy = self.period < usual_period && self.samples - samples_before > 2;
        if self.event.is_some()
            && (has_become_busy || is_short && (wanted.is_none() || now - self.opened_at > IDLE_NS))
        {
            self.event = None;
        } else if wanted.is_some() && self.event.is_none() && now >= self.next_try {
            (self.period, self.opened_at) =
                (if is_seldom { usual_period / SELDOM } else { usual_period }, now);
            let opened = sampler.clocks.open(task.tid, self.period);
            let is_refused =
                opened.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock);
            (self.event, self.stride, self.next_try) =
                (opened.ok(), None, if is_refused { now + IDLE_NS } else { 0 });
            if !is_refused {
                Kind::Perf.store(&record.sampler);
            }
        }
        if let Some((event, _)) =
            self.event.as_ref().filter(|_| wanted.is_some() != self.stride.is_some())
        {
            event.set_enabled(wanted.is_some());
        }
        self.stride = wanted.filter(|_| self.event.is_some());
        self.preempted_at = self.preempted_at.filter(|_| self.stride.is_some());
    }

    /// Call in each round in which the thread has not run. It last did `idle_ns` ago.
    pub fn rest(&mut self, idle_ns: u64, clocks: &Clocks) {
        let now = crate::now();
        if idle_ns > IDLE_NS || now < clocks.shortage_until && now - self.opened_at > IDLE_NS {
            (self.event, self.stride) = (None, None);
        }
    }

    fn add<'a>(
        &mut self,
        sample: Sample,
        weight: u64,
        (task, record): (&Task, Entry<'a, live::Thread>),
        process: &mut Process,
        sampler: &mut Sampler<'a>,
    ) -> Option<()> {
        let (registers, tables) = (sample.registers.for_unwinding(), &mut sampler.tables);
        let start = (registers, BlockReader::of_copy(registers.sp(), sample.stack));
        let frames = sampler.unwinder.walk_from(
            process.space(task).ok()?,
            task,
            start,
            false,
            &mut tables.log,
        );
        let tally = tables.work(record.id, &frames)?;
        tally.weight.add(weight);
        tables.span(SpanKind::Work, tally.id.bits(), (sample.at, sample.at), weight);
        record.logged_at.set(sample.at);
        self.latest = tally.node.id().map(|node| (sample.at, node));
        self.samples += 1;
        let addresses = frames.iter().map(|frame| frame.in_process);
        let polling = sampler.reader(process, task)?.find_loop(addresses, false);
        // Of the samples of one round, any that shows spinning is enough.
        self.polling = (polling.or(self.polling.0.take().filter(|_| self.polling.1)), true);
        Some(())
    }

    /// The polling loop of the latest sample, if that is new or the thread `is_running` still.
    pub fn polling(&mut self, is_running: bool) -> Option<Rc<Loop>> {
        let is_new = std::mem::take(&mut self.polling.1);
        self.polling.0.clone().filter(|_| is_new || is_running)
    }
}
