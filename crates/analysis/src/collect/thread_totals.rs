//! One thread's totals for one row of locks, gathered from the agent's records.

use std::collections::BTreeMap;

use lockprof_profile::live::{Account, Metric};
use lockprof_profile::{WAIT_CLASSES, file, wait_class};

use super::amount;
use super::open_waits::Open;
use super::tallies::Tally;

/// Holds that use less processor time than this are too short to time without distorting them.
const SHORT_HOLD_NS: u64 = 1_000;

/// Weights by context and acquiring frame.
pub type Shares = BTreeMap<(u32, Option<u32>), u64>;

#[derive(Default)]
pub struct ThreadTotals {
    counts: file::Account,
    pub wait: u64,
    pub short_wait: u64,
    pub short_blame: u64,
    pub blame: u64,
    pub handoff: u64,
    pub waits: Shares,
    pub blames: Shares,
    pub short_blames: Shares,
    pub chained: Shares,
    pub suspected: Shares,
    pub acquisitions: Shares,
    /// The waits that never ended, by context.
    pub open: Vec<(Option<u32>, u64)>,
    holds: Holds,
    /// `blame`, `handoff` and `blames` for a condition or semaphore that is a part of a lock.
    as_lock: (u64, u64, Shares),
}

/// Three partial views of how long a thread held a lock.
#[derive(Default)]
struct Holds {
    timed_count: u64,
    timed: u64,
    switched: u64,
    switched_cpu: u64,
    switched_cpu_bound: u64,
    /// Samples of work, which miss the kernel but not a rare long hold.
    sampled: u64,
    /// What waiters saw, which is a lower bound.
    awaited: u64,
}

impl ThreadTotals {
    pub fn new(lock: u32, thread: u32) -> Self {
        let counts =
            file::Account { thread, lock, waits: vec![0; WAIT_CLASSES], ..Default::default() };
        Self { counts, ..Self::default() }
    }

    /// `dropped` is the context for the weights whose own context was dropped.
    pub fn add_account(&mut self, account: &Account, dropped: u32) {
        for (shares, weight) in
            [(&mut self.waits, &account.dropped_wait), (&mut self.blames, &account.dropped_blame)]
        {
            *shares.entry((dropped, None)).or_default() += amount(weight);
        }
        let (counts, holds) = (&mut self.counts, &mut self.holds);
        for (sum, word) in [
            (&mut self.wait, &account.wait),
            (&mut self.short_wait, &account.brief_wait),
            (&mut self.short_blame, &account.brief_blame),
            (&mut self.blame, &account.blame),
            (&mut self.handoff, &account.handoff),
            (&mut self.as_lock.0, &account.holder_blame),
            (&mut self.as_lock.1, &account.holder_handoff),
            (&mut counts.contended, &account.contended),
            (&mut counts.waiters, &account.waiters),
            (&mut holds.timed_count, &account.holds),
            (&mut holds.timed, &account.hold),
            (&mut holds.switched, &account.switched_hold),
            (&mut holds.switched_cpu, &account.switched_cpu),
            (&mut holds.switched_cpu_bound, &account.switched_cpu_bound),
            (&mut holds.awaited, &account.awaited_hold),
        ]
        .into_iter()
        .chain(counts.waits.iter_mut().zip(&account.waits))
        {
            *sum += amount(word);
        }
        counts.uncontended +=
            amount(&account.acquisitions).saturating_sub(amount(&account.contended));
        counts.longest_wait_ns = counts.longest_wait_ns.max(amount(&account.longest_wait));
    }

    pub fn add_tally(&mut self, tally: &Tally) {
        let shares = match tally.metric {
            Metric::Wait => &mut self.waits,
            Metric::Blame => &mut self.blames,
            Metric::BriefBlame => &mut self.short_blames,
            Metric::HolderBlame => &mut self.as_lock.2,
            Metric::Relayed => &mut self.chained,
            Metric::Suspect => &mut self.suspected,
            Metric::Acquire => &mut self.acquisitions,
            Metric::Held | Metric::HeldOuter => return self.holds.sampled += tally.weight,
            _ => return,
        };
        *shares.entry((tally.context, tally.acquired)).or_default() += tally.weight;
    }

    /// From now on the blame is that of holders, and not of signallers.
    pub fn treat_as_lock(&mut self) {
        (self.blame, self.handoff, self.blames) = std::mem::take(&mut self.as_lock);
    }

    pub fn add_open(&mut self, wait: &Open) {
        self.open.push((wait.context, wait.ns));
        self.counts.waits[wait_class(wait.ns)] += 1;
        self.counts.longest_wait_ns = self.counts.longest_wait_ns.max(wait.ns);
    }

    pub fn whole_wait(&self) -> u64 {
        self.wait + self.open.iter().map(|&(_, ns)| ns).sum::<u64>()
    }

    /// The counts, with the time held if the lock's holds are seen. Work is sampled every `period`.
    pub fn account(&self, has_holds: bool, period: u64) -> file::Account {
        let (hold_ns, hold_off_cpu_ns) =
            if has_holds { self.holds.estimate(period) } else { (0, 0) };
        file::Account { hold_ns, hold_off_cpu_ns, ..self.counts.clone() }
    }
}

impl Holds {
    /// The time held, and the part of it that was off the processor.
    fn estimate(&self, period: u64) -> (u64, u64) {
        // A bound is usually tight, so samples overrule it only by more than their own noise.
        let noise = |sampled: u64| 2 * sampled.isqrt() * period.isqrt();
        let switched_cpu =
            self.switched_cpu_bound.min(self.switched_cpu + noise(self.switched_cpu));
        let off_cpu = self.switched.saturating_sub(switched_cpu);
        let (timed, timing_error) =
            (self.timed.saturating_sub(off_cpu), self.timed_count.saturating_mul(SHORT_HOLD_NS));
        let on_cpu = match timed < timing_error {
            true => self.sampled,
            false => timed.max(self.sampled.saturating_sub(noise(self.sampled))),
        };
        // Waiters also see the moments around a hold, which must not pass for sleep.
        let unexplained = self.awaited.saturating_sub(
            timing_error.saturating_mul(2).saturating_add(on_cpu + off_cpu + noise(on_cpu)),
        );
        (on_cpu + off_cpu + unexplained, off_cpu + unexplained)
    }
}
