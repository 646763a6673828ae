//! Charging work and blame to a thread's accounts (exactly) and contexts (by sampling).

use lockprof_profile::live::{Account, Entry, Id, Lock, LockKind, Metric, Node, Tally, Word};

use super::{Table, TallyKey, stopwatch};
use crate::address::LockAddress;
use crate::arch::{Caller, Registers};
use crate::directory::DIRECTORY;
use crate::ledger::Settled;
use crate::unwind::Origin;
use crate::{relay, suspects, sys};

/// A call of a hook.
#[derive(Clone, Copy)]
pub struct Site {
    pub lock: LockAddress,
    pub caller: Caller,
    /// What the program calls the lock, if anything. It lasts only as long as the call.
    pub name: &'static [u8],
    /// For a futex wait, the value that it expects.
    pub expected: Option<u32>,
}

impl Site {
    #[inline(always)]
    pub fn new(lock: LockAddress, caller: Caller) -> Self {
        Self { lock, caller, name: &[], expected: None }
    }
}

/// Blame that a holder or a signaller has taken on.
#[derive(Clone, Copy)]
pub struct Debt {
    pub(super) ns: u64,
    pub at: u64,
    pub waiters: u64,
    pub(super) lock: Option<Id<Lock>>,
    /// The return address of the call that took the lock.
    pub(super) taken_at: Option<u64>,
}

impl Debt {
    pub fn of(settled: Settled, lock: LockAddress, taken_at: Option<u64>) -> Option<Self> {
        let Settled { ns, at, waiters, .. } = settled;
        (ns > 0 || waiters > 0).then(|| Self {
            ns,
            at,
            waiters,
            lock: DIRECTORY.0.find(lock),
            taken_at,
        })
    }
}

/// Where an unwound event is counted.
#[derive(Clone, Copy)]
pub struct Sample {
    pub account: Entry<'static, Account>,
    /// `None` if there was no room for its context. The weight is then one of the account's.
    pub tally: Option<Entry<'static, Tally>>,
    pub weight: &'static Word,
}

impl Table {
    /// Call on the side stack.
    pub fn charge_work(&mut self, registers: Registers, period: u64) {
        let ns = self.less_stolen_time(period);
        let node = self.context(Origin::Interrupted(registers));
        self.thread.work.add(ns);
        if node.and_then(|node| self.add(Metric::Work, node, None, None, ns)).is_none() {
            self.thread.dropped_work.add(ns);
        }
        if let Some(node) = node {
            let holds = &self.seat.holds;
            for (depth, (lock, taken_at)) in holds.each().enumerate() {
                let metric = if depth == 0 { Metric::Held } else { Metric::HeldOuter };
                if !holds.locks().take(depth).any(|inner| inner == lock) {
                    let is_known = depth > 0 || !self.walker.was_in_hook;
                    let acquired = is_known.then(|| self.lone_node(taken_at)).flatten();
                    self.add(metric, node, DIRECTORY.0.find(lock), acquired, ns);
                }
            }
            if let Some((lock, ns)) = suspects::share(self.seat, ns, sys::now(), &mut self.random) {
                self.add(Metric::Suspect, node, Some(lock), None, ns);
            }
        }
    }

    /// A perf event runs on while a hypervisor has the processor, and the thread's own clock does not.
    /// So samples may not outrun that clock, of which a few periods are kept in hand against jitter.
    fn less_stolen_time(&mut self, period: u64) -> u64 {
        const PERIODS_IN_HAND: u64 = 4;
        let before = self.thread.cpu.get();
        self.refresh();
        let now = self.thread.cpu.get();
        if now == before {
            return period;
        }
        self.sampled_cpu = self.sampled_cpu.max(now.saturating_sub(PERIODS_IN_HAND * period));
        let ns = period.min(now.saturating_sub(self.sampled_cpu));
        self.sampled_cpu += ns;
        ns
    }

    fn add(
        &mut self,
        metric: Metric,
        node: Id<Node>,
        lock: Option<Id<Lock>>,
        acquired: Option<Id<Node>>,
        ns: u64,
    ) -> Option<()> {
        let key = TallyKey { thread: self.thread.id, metric, node, lock, acquired };
        self.tally(key).map(|tally| tally.weight.add(ns))
    }

    /// The thread has `lock` while others wait for it, of which `ns` passed with it free.
    pub fn charge_handoff(&mut self, lock: LockAddress, ns: u64, at: u64) {
        if let Some(account) = DIRECTORY.0.find(lock).and_then(|lock| self.account(lock)) {
            account.handoff.add(ns);
            account.taken_address.set(lock.address());
            account.taken_at.set(at);
        }
    }

    pub fn charge_blame(&mut self, site: Site, mut debt: Debt) {
        // Waiting from before the part that is to be kept is nobody's.
        if let start @ 1.. = self.session.arena.header().window_start.get() {
            debt.ns = debt.ns.min(debt.at.saturating_sub(start) * debt.waiters.max(1));
        }
        if let Some(account) = self.known_account(debt.lock, |_| true) {
            account.released_at.set(debt.at);
        }
        if debt.ns == 0 {
            return;
        }
        let known = self.known_account(debt.lock, |account| account.blame.get() > 0);
        let weight = match known {
            Some(_) => self.blame_pacer.by_size(debt.ns, debt.at, &mut self.random),
            None => Some(debt.ns),
        };
        let sample = weight.and_then(|weight| {
            let sample = self.sample(site, Metric::Blame, debt.lock, debt.taken_at)?;
            sample.weight.add(weight);
            Some(sample)
        });
        if let Some(account) = sample.map(|sample| sample.account).or(known) {
            account.blame.add(debt.ns);
            stopwatch::resume_timing(&account);
            account.awaited_hold.add(debt.ns / debt.waiters.max(1));
        }
        self.charge_brief_blame(site, debt);
        if site.lock.kind() == LockKind::Futex {
            self.relay_blame(site.lock, debt, sample.zip(weight));
        }
    }

    fn relay_blame(
        &mut self,
        address: LockAddress,
        debt: Debt,
        sample: Option<(Sample, u64)>,
    ) -> Option<()> {
        let word =
            relay::Word { address, expected: self.session.arena.get(debt.lock?)?.expected.get() };
        // A wake that was not unwound is short, and passes for the last one that was.
        self.last_wake = sample.and_then(|(sample, _)| sample.tally?.node.id()).or(self.last_wake);
        self.relay.take_turn(word, debt.at, (self.thread.id, self.last_wake?));
        let (_, weight) = sample?;
        let each = (debt.ns / debt.waiters.max(1)).max(1);
        for ((thread, node), ns) in self.relay.holders(debt.at.saturating_sub(each)) {
            let share = u128::from(weight) * u128::from(ns) / u128::from(each);
            let (metric, lock) = (Metric::Relayed, debt.lock);
            self.tally(TallyKey { thread, metric, node, lock, acquired: None })?
                .weight
                .add(share as u64);
        }
        Some(())
    }

    /// The account for `lock`, if it has been `charged` before. A first charge is always unwound,
    /// so that no total is left without a context.
    pub(super) fn known_account(
        &self,
        lock: Option<Id<Lock>>,
        charged: impl Fn(&Account) -> bool,
    ) -> Option<Entry<'static, Account>> {
        self.accounts.get(&lock?).copied().filter(|account| charged(account))
    }

    /// Unwinds. `lock` is the record to charge, if it is not for whatever is at the address now.
    #[inline(never)]
    pub(super) fn sample(
        &mut self,
        site: Site,
        metric: Metric,
        lock: Option<Id<Lock>>,
        taken_at: Option<u64>,
    ) -> Option<Sample> {
        let placed = self.with_room(site.caller, |table| {
            let node = table.context(Origin::Call(site.caller.registers()))?;
            let lock = lock.or_else(|| table.identify(site, node))?;
            let acquired = taken_at.and_then(|at| table.lone_node(at));
            let (account, thread) = (table.account(lock)?, table.thread.id);
            let tally =
                table.tally(TallyKey { thread, metric, node, lock: Some(lock), acquired })?;
            if metric != Metric::Acquire && tally.weight.get() == 0 {
                table.read_name();
            }
            Some(Sample { account, tally: Some(tally), weight: &tally.fields.weight })
        });
        placed.or_else(|| {
            let account =
                self.known_account(lock.or_else(|| DIRECTORY.0.find(site.lock)), |_| true)?;
            let weight = match metric {
                Metric::Wait => &account.fields.dropped_wait,
                Metric::Blame => &account.fields.dropped_blame,
                _ => return None,
            };
            Some(Sample { account, tally: None, weight })
        })
    }
}
