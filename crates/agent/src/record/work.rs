//! Charging a sample of processor time to its context, and to the sections that it falls in.

use lockprof_profile::live::{Entry, Id, Lock, Metric, Node, Tally};

use super::tallies::TallyKey;
use super::{Recorder, suspects};
use crate::arch::{Caller, Registers};
use crate::os;
use crate::shared::address::LockAddress;
use crate::shared::lock_index::LOCK_INDEX;
use crate::state::Local;
use crate::unwind::Origin;

impl Recorder {
    /// Call on the side stack.
    pub fn charge_work(&mut self, registers: Registers, period: u64) {
        let ns = self.thread.less_stolen_time(period);
        let node = self.context(Origin::Interrupted(registers));
        self.thread.work.add(ns);
        match node.and_then(|node| self.add(Metric::Work, node, None, None, ns)) {
            Some(tally) => _ = self.log_work(tally, ns, os::now()),
            None => self.thread.dropped_work.add(ns),
        }
        if let Some(node) = node {
            self.thread.sampled.set_id(node);
            self.charge_overhead(node, ns);
            let holds = &self.slot.holds;
            for (depth, (lock, taken_at)) in holds.each().enumerate() {
                let metric = if depth == 0 { Metric::Held } else { Metric::HeldOuter };
                if !holds.locks().take(depth).any(|inner| inner == lock) {
                    let is_known = depth > 0 || !self.contexts.was_in_hook();
                    let acquired = is_known.then(|| self.parentless_node(taken_at)).flatten();
                    self.add(metric, node, LOCK_INDEX.find(lock), acquired, ns);
                }
            }
            if let Some((lock, ns)) = suspects::share(self.slot, ns, os::now(), &mut self.random) {
                self.add(Metric::Suspect, node, Some(lock), None, ns);
            }
        }
    }

    /// Only the weights' proportions count: the analysis shares the thread's kernel time by them. Call
    /// on the side stack.
    pub fn charge_kernel(&mut self, registers: Registers, weight: u64) {
        self.thread.refresh();
        if let Some(node) = self.context(Origin::Interrupted(registers)) {
            self.thread.sampled.set_id(node);
            if let Some(tally) = self.add(Metric::Kernel, node, None, None, weight) {
                self.log_work(tally, weight, os::now());
            }
            self.charge_overhead(node, weight);
        }
    }

    /// A call of `sched_yield`, which has just returned, gave up the processor for `ns`.
    pub fn charge_yield(&mut self, caller: Caller, ns: u64, now: u64) -> Option<()> {
        let weight = self.yields.by_size(ns, now, &mut self.random)?;
        self.with_room(caller, |recorder| {
            let node = recorder.context(Origin::Call(caller.registers()))?;
            recorder.thread.sampled.set_id(node);
            recorder.add(Metric::Yield, node, None, None, weight).map(drop)
        })
    }

    /// Counts a sample again if it has found the thread waking a lock's waiters, or in the hook of a
    /// contended lock.
    fn charge_overhead(&mut self, node: Id<Node>, ns: u64) {
        let is_in_lock_call = self.contexts.was_in_hook() && !Local::get().is_yielding.get();
        let latest = || self.slot.holds.latest().map(|(lock, _)| lock);
        let lock = LockAddress::from_bits(Local::get().waking.get())
            .or_else(|| latest().filter(|&lock| is_in_lock_call && LOCK_INDEX.is_contended(lock)));
        if let Some(lock) = lock {
            self.add(Metric::Overhead, node, LOCK_INDEX.find(lock), None, ns);
        }
    }

    fn add(
        &mut self,
        metric: Metric,
        node: Id<Node>,
        lock: Option<Id<Lock>>,
        acquired: Option<Id<Node>>,
        ns: u64,
    ) -> Option<Entry<'static, Tally>> {
        let key = TallyKey { thread: self.thread.id, metric, node, lock, acquired };
        self.tally(key).inspect(|tally| tally.weight.add(ns))
    }
}
