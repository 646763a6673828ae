//! Charging work, waits and blame to a thread's accounts (exactly) and contexts (by sampling).

use lockprof_profile::live::{Account, Entry, Id, Lock, LockKind, Metric, Node, Tally};
use lockprof_profile::wait_class;

use super::{Table, TallyKey};
use crate::arch::{Caller, Registers};
use crate::directory::DIRECTORY;
use crate::ledger::{LEDGER, LockAddress, Ticket};
use crate::local::Local;
use crate::sys;
use crate::unwind::Origin;

/// A wait this long always gets its context, even if that means unwinding once it holds the lock.
const LONG_WAIT_NS: u64 = 1_000_000;
/// One in this many unwound waits also has its processor time measured.
const CPU_STRIDE: u64 = 8;
/// Once a thread has taken a lock this often, one in this many sampled acquisitions is unwound.
const ACQUISITION_STRIDE: u64 = 16;

/// A call of a hook.
#[derive(Clone, Copy)]
pub struct Site {
    pub lock: LockAddress,
    pub kind: LockKind,
    pub caller: Caller,
}

/// Blame that a holder took out of the ledger.
pub struct Debt {
    pub ns: u64,
    pub at: u64,
    pub lock: Option<Id<Lock>>,
}

/// Where an unwound event is counted, and how many events it stands for.
#[derive(Clone, Copy)]
struct Sample {
    account: Entry<'static, Account>,
    tally: Entry<'static, Tally>,
    stride: u64,
}

/// A sampled attempt on a lock, and how many it stands for.
#[derive(Clone, Copy)]
pub struct Attempt {
    account: Entry<'static, Account>,
    count: u64,
    unwound: Option<Sample>,
}

impl Attempt {
    /// Counts it, now that it has turned out to be uncontended.
    pub fn confirm(self) {
        self.account.uncontended.add(self.count);
        if let Some(sample) = self.unwound {
            sample.tally.weight.add(self.count * sample.stride);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Wait {
    pub ticket: Ticket,
    account: Option<Entry<'static, Account>>,
    sample: Option<Sample>,
    /// The thread's clock at the start, if this wait's processor time is being measured.
    cpu: Option<u64>,
}

impl Table {
    /// Call on the side stack.
    pub fn charge_work(&mut self, registers: Registers, ns: u64) {
        let node = self.context(Origin::Interrupted(registers));
        let key = |node| TallyKey { metric: Metric::Work, node, lock: None, acquired: None };
        if let Some(tally) = node.and_then(|node| self.tally(key(node))) {
            tally.weight.add(ns);
            self.thread.work.add(ns);
        }
        self.refresh();
    }

    /// Unwinds before the attempt, which keeps the unwind out of the critical section.
    pub fn sample_acquisition(&mut self, site: Site) -> Option<Attempt> {
        let next = self.census.next_gap(&mut self.random);
        let count = std::mem::replace(&mut self.gap, next).into();
        self.countdown = next as i32;

        let lock = DIRECTORY.0.find(site.lock);
        let familiar = self.known_account(lock, |account| {
            account.contended.get() + account.uncontended.get() >= ACQUISITION_STRIDE
        });
        let stride = if familiar.is_some() { ACQUISITION_STRIDE } else { 1 };
        let unwound = (self.random.below(stride) == 0)
            .then(|| self.sample(site, Metric::Acquire, None, stride))
            .flatten();
        Some(Attempt {
            account: unwound.map(|sample| sample.account).or(familiar)?,
            count,
            unwound,
        })
    }

    /// Unwinds now, when the thread has nothing better to do and does not yet hold the lock.
    pub fn begin_wait(&mut self, site: Site) -> Wait {
        let ticket = LEDGER.0.begin_wait(site.lock, sys::now);
        if !ticket.is_in_ledger() {
            self.session.arena.header().unshifted_waits.add_shared(1);
        }
        let lock = DIRECTORY.0.find(site.lock);
        let known = self.known_account(lock, |account| account.wait.get() > 0);
        let stride = match known {
            Some(_) => self.wait_pacer.by_count(ticket.since, &mut self.random),
            None => Some(1),
        };
        let sample = stride.and_then(|stride| self.sample(site, Metric::Wait, None, stride));
        let account = sample.map(|sample| sample.account).or(known);
        DIRECTORY.0.mark_contended(site.lock);

        if let Some(account) = account {
            account.waiters.add(ticket.waiters);
        }
        self.thread.waiting_account.set_id(account.map(|account| account.id));
        self.thread.waiting_tally.set_id(sample.map(|sample| sample.tally.id));
        self.thread.waiting_since.set(ticket.since);
        let measured =
            site.kind != LockKind::Spin && sample.is_some() && self.random.below(CPU_STRIDE) == 0;
        let cpu = measured.then(|| sys::cpu_time(0)).flatten();
        *self.waiting.insert(Wait { ticket, account, sample, cpu })
    }

    /// Ends a wait that the thread never returned from, as when it was cancelled asynchronously.
    pub fn abandon_wait(&mut self) {
        if let Some(wait) = self.waiting {
            let now = LEDGER.0.end_wait(wait.ticket, false, sys::now).at;
            self.end_wait(None, wait, now, false, 0);
        }
    }

    /// `site` is `None` if the call is no longer on the stack.
    pub fn end_wait(&mut self, site: Option<Site>, wait: Wait, now: u64, took: bool, handoff: u64) {
        self.waiting = None;
        self.thread.waiting_since.set(0);
        let Some(account) = wait.account else { return };
        let ns = now.saturating_sub(wait.ticket.since);
        account.wait.add(ns);
        account.handoff.add(handoff);
        account.contended.add(took.into());
        account.waits[wait_class(ns)].add(1);
        account.longest_wait.set(account.longest_wait.get().max(ns));

        if ns >= LONG_WAIT_NS {
            let late = || self.sample(site?, Metric::Wait, account.lock.id(), 1);
            if let Some(sample) = wait.sample.or_else(late) {
                sample.tally.weight.add(ns);
            }
        } else if let Some(sample) = wait.sample {
            sample.tally.weight.add(ns * sample.stride);
        }
        if let (Some(before), Some(sample)) = (wait.cpu, wait.sample) {
            let spent = sys::cpu_time(0).unwrap_or(before).saturating_sub(before).min(ns);
            // Shared with the signal handler.
            self.thread.not_work.add_shared(spent * sample.stride * CPU_STRIDE);
        }
    }

    pub fn charge_handoff(&mut self, lock: LockAddress, ns: u64) {
        if let Some(account) = DIRECTORY.0.find(lock).and_then(|lock| self.account(lock)) {
            account.handoff.add(ns);
        }
    }

    pub fn charge_blame(&mut self, site: Site, debt: Debt) {
        let known = self.known_account(debt.lock, |account| account.blame.get() > 0);
        let weight = match known {
            Some(_) => self.blame_pacer.by_size(debt.ns, debt.at, &mut self.random),
            None => Some(debt.ns),
        };
        let sample = weight.and_then(|weight| {
            let sample = self.sample(site, Metric::Blame, debt.lock, 1)?;
            sample.tally.weight.add(weight);
            Some(sample)
        });
        if let Some(account) = sample.map(|sample| sample.account).or(known) {
            account.blame.add(debt.ns);
        }
    }

    /// The account for `lock`, if it has been `charged` before. A first charge is always unwound,
    /// so that no total is left without a context.
    fn known_account(
        &self,
        lock: Option<Id<Lock>>,
        charged: impl Fn(&Account) -> bool,
    ) -> Option<Entry<'static, Account>> {
        self.accounts.get(&lock?).copied().filter(|account| charged(account))
    }

    /// Unwinds. `lock` is the record to charge, if it is not for whatever is at the address now.
    #[inline(never)]
    fn sample(
        &mut self,
        site: Site,
        metric: Metric,
        lock: Option<Id<Lock>>,
        stride: u64,
    ) -> Option<Sample> {
        self.with_room(site.caller, |table| {
            let node = table.context(Origin::Call(site.caller.registers()))?;
            let lock = lock.or_else(|| table.identify(site, node))?;
            let acquired = table.acquisition(site, metric);
            let account = table.account(lock)?;
            let tally = table.tally(TallyKey { metric, node, lock: Some(lock), acquired })?;
            if metric != Metric::Acquire && tally.weight.get() == 0 {
                table.read_name();
            }
            Some(Sample { account, tally, stride })
        })
    }

    fn acquisition(&mut self, site: Site, metric: Metric) -> Option<Id<Node>> {
        let return_address =
            Local::get().taken_at(site.lock).filter(|_| metric == Metric::Blame)?;
        self.lone_node(return_address)
    }
}
