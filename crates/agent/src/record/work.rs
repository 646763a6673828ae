//! Charging a sample of processor time to its context, and to the sections that it falls in.

use lockprof_profile::live::{Id, Lock, Metric, Node};

use super::tallies::TallyKey;
use super::{Recorder, suspects};
use crate::arch::Registers;
use crate::os;
use crate::shared::lock_index::LOCK_INDEX;
use crate::unwind::Origin;

impl Recorder {
    /// Call on the side stack.
    pub fn charge_work(&mut self, registers: Registers, period: u64) {
        let ns = self.thread.less_stolen_time(period);
        let node = self.context(Origin::Interrupted(registers));
        self.thread.work.add(ns);
        if node.and_then(|node| self.add(Metric::Work, node, None, None, ns)).is_none() {
            self.thread.dropped_work.add(ns);
        }
        if let Some(node) = node {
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
}
