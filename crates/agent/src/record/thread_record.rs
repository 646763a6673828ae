//! The record that stands for a thread, with its name and processor time.

use lockprof_profile::live::{Entry, Log, Thread};

use crate::os;
use crate::os::session::Session;

/// After this many threads in a process, each slot's further threads share one record.
const DISTINCT_THREADS: u64 = 4096;

pub struct ThreadRecord {
    entry: Entry<'static, Thread>,
    /// Whether the slot's later threads add to the same record.
    is_pooled: bool,
    /// When the slot got its first thread.
    pub(super) slot_opened_at: u64,
    /// How much of the thread's processor time the samples have accounted for.
    sampled_cpu: u64,
}

impl std::ops::Deref for ThreadRecord {
    type Target = Entry<'static, Thread>;

    fn deref(&self) -> &Self::Target {
        &self.entry
    }
}

/// Brings `thread`'s processor time up to date. A `tid` of zero is the calling thread.
pub fn read_clock(thread: &Thread, tid: u32) {
    if let Some(clock) = os::cpu_time(tid) {
        thread.cpu.set(clock.wrapping_add(thread.cpu_offset.get()));
    }
}

fn push(session: &Session, log: &mut Log<'static>) -> Option<Entry<'static, Thread>> {
    log.push(|new: &Thread| new.process.set_id(session.process()))
}

impl ThreadRecord {
    pub(super) fn new(session: &Session, log: &mut Log<'static>) -> Option<Self> {
        session.count_thread();
        Some(Self {
            entry: push(session, log)?,
            is_pooled: false,
            slot_opened_at: os::now(),
            sampled_cpu: 0,
        })
    }

    /// The slot has a new thread. Returns whether the thread gets a record of its own.
    pub(super) fn replace(&mut self, session: &Session, log: &mut Log<'static>) -> Option<bool> {
        if self.is_pooled {
            return Some(false);
        }
        self.entry = push(session, log)?;
        self.is_pooled = session.count_thread() >= DISTINCT_THREADS;
        Some(true)
    }

    /// From now on the record stands for the calling thread.
    pub(super) fn begin(&mut self, session: &Session) {
        self.entry.is_pooled.set(self.is_pooled.into());
        self.tid.set(os::tid().into());
        self.count.add(1);
        self.sampled_cpu = self.cpu.get();
        // The clock does not restart at `exec`.
        self.cpu_offset.set(self.cpu.get().wrapping_sub(os::cpu_time(0).unwrap_or(0)));
        self.refresh();
        self.started.set(os::now());
        if self.count.get() == 1 {
            self.first_started.set(self.started.get());
            session.arena.header().latest_thread.push_front(self.id, &self.previous);
        }
    }

    pub(super) fn end(&self) {
        self.refresh();
        let started = self.started.get();
        self.started.set(0);
        self.last_ended.set(os::now());
        self.lifetime.add(self.last_ended.get().saturating_sub(started));
    }

    /// Reads the thread's clock, name and counts of context switches, so that they are recent however the process ends.
    pub fn refresh(&self) {
        read_clock(self, 0);
        self.read_name();
        if let Some(usage) = os::usage() {
            self.switches.set(usage.switches);
            self.sleeps.set(usage.sleeps);
        }
    }

    pub(super) fn read_name(&self) {
        self.set_name(os::thread_name());
    }

    /// The work that a sample stands for, which is its `period` less any time that was stolen.
    ///
    /// A perf event runs on while a hypervisor has the processor, and the thread's own clock does
    /// not. So samples may not add up to more than that clock. They may lag by a few periods, for
    /// jitter.
    pub(super) fn less_stolen_time(&mut self, period: u64) -> u64 {
        const MAX_LAG_PERIODS: u64 = 4;
        let before = self.cpu.get();
        self.refresh();
        let now = self.cpu.get();
        if now == before {
            return period;
        }
        self.sampled_cpu = self.sampled_cpu.max(now.saturating_sub(MAX_LAG_PERIODS * period));
        let ns = period.min(now.saturating_sub(self.sampled_cpu));
        self.sampled_cpu += ns;
        ns
    }
}
