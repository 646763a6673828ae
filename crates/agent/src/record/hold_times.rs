//! Timing sampled holds, and how much of each was spent off the processor.
//!
//! Reading a thread's CPU clock lets the kernel notice that its time slice is up, and pre-empt it
//! on the spot. So that clock is read only after a section. The start of a section uses
//! `getrusage`, whose time stands still between ticks and switches. A hold without a switch was all
//! on the processor; for any other, the clocks give an upper bound and the samples of work an
//! estimate.

use lockprof_profile::live::{Account, Entry, Metric};

use super::{Recorder, Sample, Site};
use crate::os;
use crate::state::Local;
use crate::state::holds::HoldTimer;

/// A shorter hold cannot have left the processor, and samples of work measure it better.
const SHORT_HOLD_NS: u64 = 5_000;
/// After this many short holds in a row, a lock is not timed again until it is contended or turns
/// up in a new context. So a quick, uncontended lock soon reads no clock at all.
const SHORT_HOLDS: u64 = 256;
/// Timing lengthens a section, so it is done about once in this much holding, within a limit.
const HOLDING_PER_TIMING_NS: u64 = 400_000;
const MAX_STRIDE: u64 = 16;
/// A sampled hold stands for others only up to this fraction of its thread's life so far. One that
/// was pre-empted by chance would otherwise outweigh all the rest.
const LIFE_PER_SAMPLE: u64 = 8;
/// Any section may meet a page fault, so a sleep stands for others only up to this many times the
/// sleep already seen there.
const MAX_SLEEP_FACTOR: u64 = 3;
/// The most that `getrusage` can be behind.
const LONGEST_TICK_NS: u64 = 10_000_000;
/// About what a switch costs in the kernel, where no sample sees it.
const SWITCH_NS: u64 = 20_000;
/// A hold that is longer than this was not just waiting for a page fault.
const LONGEST_PAGING_NS: u64 = 250_000_000;

/// Code and data are paged in by whichever section touches them first, and the agent's own by
/// whichever a sample finds. That says nothing of the section, unless it keeps happening.
#[derive(Default)]
pub struct Paging {
    holds: u64,
    ignored: u64,
}

impl Paging {
    const FIRST: u64 = 8;
    const THEN_ONE_IN: u64 = 32;

    fn ignores(&mut self, may_have_paged: bool) -> bool {
        let ignores = may_have_paged && self.ignored < Self::FIRST + self.holds / Self::THEN_ONE_IN;
        (self.holds, self.ignored) = (self.holds + 1, self.ignored + u64::from(ignores));
        ignores
    }
}

#[derive(Clone, Copy)]
pub struct TimedHold {
    timer: HoldTimer,
    until: u64,
}

pub fn resume_timing(account: &Account) {
    account.short_holds.set(0);
}

impl TimedHold {
    pub fn ending_now(timer: HoldTimer) -> Self {
        Self { timer, until: os::now() }
    }
}

impl Recorder {
    /// Returns `None` if this hold is not to be timed.
    pub(super) fn start_timer(
        &mut self,
        account: Entry<'static, Account>,
        count: u64,
    ) -> Option<HoldTimer> {
        let stride = match account.holds.get() {
            ..MAX_STRIDE => 1,
            holds => {
                (HOLDING_PER_TIMING_NS / (account.hold.get() / holds).max(1)).clamp(1, MAX_STRIDE)
            }
        };
        if account.short_holds.get() >= SHORT_HOLDS || self.random.below(stride) != 0 {
            return None;
        }
        let (usage, work) = (os::usage()?, self.thread.work.get());
        Some(HoldTimer {
            account,
            stride,
            count,
            usage,
            work,
            waits: self.waits.begun,
            transfers: Local::get().last_transfer.tick(),
            since: os::now(),
        })
    }

    /// `site` is the release, and `taken_at` the return address of the acquisition.
    pub fn charge_hold(
        &mut self,
        TimedHold { timer, until }: TimedHold,
        site: Site,
        taken_at: Option<u64>,
    ) {
        let HoldTimer { account, stride, count, usage, work, waits, transfers, since } = timer;
        let ns = until.saturating_sub(since);
        let limit = until.saturating_sub(self.thread.slot_opened_at) / LIFE_PER_SAMPLE;
        let weight = (count * stride).min(1 + limit / ns.max(1));
        account.holds.add(count * stride);
        account.hold.add(ns * weight);
        if ns < SHORT_HOLD_NS {
            return account.short_holds.add(stride);
        }
        resume_timing(&account);
        let now = os::usage().unwrap_or(usage);
        let (switches, mut blocked) = (now.switches.saturating_sub(usage.switches), 0);
        if let Some(cpu) = (switches > 0).then(|| os::cpu_time(0)).flatten() {
            let at_most = cpu.saturating_sub(usage.cpu);
            let sampled = self.thread.work.get().saturating_sub(work) + switches * SWITCH_NS;
            let estimate = sampled.max(at_most.saturating_sub(LONGEST_TICK_NS));
            account.switched_hold.add(ns * weight);
            account.switched_cpu_bound.add(at_most.min(ns) * weight);
            account.switched_cpu.add(estimate * weight);
            // Sleep in a wait of ours is counted as that wait.
            if now.sleeps > usage.sleeps && self.waits.begun == waits {
                blocked = ns.saturating_sub(estimate.min(at_most));
            }
        }
        let used_disk = u64::from(now.blocks > usage.blocks);
        let may_have_paged = blocked + used_disk > 0
            && now.page_faults > usage.page_faults
            && ns < LONGEST_PAGING_NS
            && transfers == Local::get().last_transfer.tick();
        if self.paging.ignores(may_have_paged) {
            return;
        }
        for (metric, own) in [(Metric::Blocked, blocked), (Metric::Transfers, used_disk)] {
            let sample = (own > 0).then(|| self.sample(site, metric, account.lock.id(), taken_at));
            if let Some(Sample { weight: sum, .. }) = sample.flatten() {
                sum.add((own * weight).min(own + MAX_SLEEP_FACTOR * sum.get()));
            }
        }
    }
}
