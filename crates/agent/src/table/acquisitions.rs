//! Sampled acquisitions, from which come the estimates of how often and how long locks are held.
//!
//! Reading a thread's CPU clock lets the kernel notice that its turn is up, and pre-empt it on the
//! spot. So that is never done inside a section, and seldom before one. `getrusage` has no such
//! effect, but its time stands still between ticks and switches.

use lockprof_profile::live::{Account, Entry, Metric, Tally};

use super::{Site, Table};
use crate::address::LockAddress;
use crate::directory::DIRECTORY;
use crate::local::Local;
use crate::sys;

/// Once a thread has taken a lock this often, one in this many sampled acquisitions is unwound.
const STRIDE: u64 = 16;
/// A shorter hold cannot have left the processor, and samples of work measure it better.
const SHORT_HOLD_NS: u64 = 5_000;
/// After this many short holds in a row, a lock is not timed again until it is contended or turns
/// up in a new context. So a quick, uncontended lock soon reads no clock at all.
const SHORT_HOLDS: u64 = 256;
/// A sampled hold stands for others only up to this fraction of its thread's life so far. One that
/// was pre-empted by chance would otherwise outweigh all the rest.
const LIFE_PER_SAMPLE: u64 = 16;

/// A sampled attempt on a lock, and how many it stands for.
#[derive(Clone, Copy)]
pub struct Attempt {
    account: Entry<'static, Account>,
    count: u64,
    /// Its context, if it was unwound, and how many that stands for.
    unwound: Option<(Entry<'static, Tally>, u64)>,
    /// If the hold is to be timed: the thread's clock, or zero if that was not read.
    cpu: Option<u64>,
}

/// Times a sampled hold.
#[derive(Clone, Copy)]
pub struct Stopwatch {
    account: Entry<'static, Account>,
    count: u64,
    usage: sys::Usage,
    since: u64,
}

#[derive(Clone, Copy)]
pub struct Lap {
    stopwatch: Stopwatch,
    until: u64,
}

impl Stopwatch {
    pub fn stop(self) -> Lap {
        Lap { stopwatch: self, until: sys::now() }
    }
}

impl Attempt {
    /// Counts it, now that it has taken `lock`, and starts to time the hold.
    pub fn confirm(self, lock: LockAddress, waited: bool) {
        let Self { account, count, unwound, cpu } = self;
        account.acquisitions.add(count);
        if waited {
            account.short_holds.set(0);
        } else if let Some((tally, count)) = unwound {
            tally.weight.add(count);
        }
        let outermost = Local::holds().filter(|holds| holds.depth_of(lock) == 1);
        let (Some(cpu), Some(holds)) = (cpu, outermost) else { return };
        let Some(usage) = sys::usage() else { return };
        let usage = sys::Usage { cpu: usage.cpu.max(cpu), ..usage };
        holds.annotate(lock, |note| {
            note.stopwatch = Some(Stopwatch { account, count, usage, since: sys::now() });
        });
    }
}

impl Table {
    /// Unwinds before the attempt, which keeps the unwind out of the critical section.
    pub fn sample_acquisition(&mut self, site: Site) -> Option<Attempt> {
        let next = self.census.next_gap(&mut self.random);
        let count = std::mem::replace(&mut self.gap, next).into();
        self.countdown = next as i32;

        let familiar = self.known_account(DIRECTORY.0.find(site.lock), |account| {
            account.acquisitions.get() >= STRIDE
        });
        let stride = if familiar.is_some() { STRIDE } else { 1 };
        let sample = (self.random.below(stride) == 0)
            .then(|| self.sample(site, Metric::Acquire, None, None))
            .flatten();
        let account = sample.map(|sample| sample.account).or(familiar)?;
        if sample.is_some_and(|sample| sample.tally.weight.get() == 0) {
            account.short_holds.set(0);
        }
        let sleeps = account.sleeping_holds.get() > 0;
        let cpu = (account.short_holds.get() < SHORT_HOLDS)
            .then(|| sleeps.then(|| sys::cpu_time(0)).flatten().unwrap_or(0));
        Some(Attempt {
            account,
            count,
            unwound: sample.map(|sample| (sample.tally, count * stride)),
            cpu,
        })
    }

    pub fn charge_hold(&mut self, Lap { stopwatch, until }: Lap) {
        let Stopwatch { account, count, usage, since } = stopwatch;
        let ns = until.saturating_sub(since);
        let is_short = ns < SHORT_HOLD_NS;
        let switched =
            (!is_short).then(sys::usage).flatten().filter(|now| now.switches != usage.switches);
        let on_cpu =
            switched.and_then(|_| sys::cpu_time(0)).map_or(ns, |now| now.saturating_sub(usage.cpu));
        account.sleeping_holds.add(switched.is_some_and(|now| now.sleeps != usage.sleeps).into());
        let limit = until.saturating_sub(self.opened_at) / LIFE_PER_SAMPLE;
        let weight = count.min(1 + limit / ns.max(1));
        account.holds.add(count);
        account.hold.add(ns * weight);
        account.hold_off_cpu.add(ns.saturating_sub(on_cpu) * weight);
        account.short_holds.set(if is_short { account.short_holds.get() + 1 } else { 0 });
    }
}
