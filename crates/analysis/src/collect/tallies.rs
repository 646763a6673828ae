//! The agent's tallies, with their contexts named.

use lockprof_profile::live::{self, Arena, Entry, Id, Metric};

use super::contexts::Contexts;
use super::{ThreadIndexes, amount};
use crate::symbols::Callee;

pub struct Tally {
    pub id: Id<live::Tally>,
    pub thread: u32,
    pub metric: Metric,
    pub lock: Option<Id<live::Lock>>,
    pub context: u32,
    pub acquired: Option<u32>,
    pub weight: u64,
}

/// In the order of their ids.
pub fn read(
    arena: Arena,
    threads: &ThreadIndexes,
    contexts: &mut Contexts,
    progress: &dyn Fn(u64, u64),
) -> Vec<Tally> {
    let name = |tally: Entry<live::Tally>| {
        let metric = Metric::load(&tally.metric)?;
        let hook = match metric {
            Metric::Work
            | Metric::Held
            | Metric::HeldOuter
            | Metric::Suspect
            | Metric::Kernel
            | Metric::Yield
            | Metric::Overhead => None,
            Metric::Blame
            | Metric::HolderBlame
            | Metric::BriefBlame
            | Metric::Relayed
            | Metric::Blocked
            | Metric::Transfers
            | Metric::Allocates
            | Metric::Threads
            | Metric::Signals => Some(Callee::Unlock),
            Metric::Wait | Metric::Acquire | Metric::Awaits | Metric::Nests => Some(Callee::Lock),
        };
        Some(Tally {
            id: tally.id,
            thread: *threads.get(&tally.thread.id()?)?,
            metric,
            lock: tally.lock.id(),
            context: contexts.context(
                tally.node.id()?,
                hook,
                tally.acquired.id().filter(|_| hook.is_some()),
            )?,
            acquired: tally.acquired.id().and_then(|node| contexts.lock_call(node)),
            weight: amount(&tally.weight),
        })
    };
    let all = arena.records::<live::Tally>().count() as u64;
    let counted = arena.records().zip(0..).inspect(|&(_, done)| {
        if done % 64 == 0 {
            progress(done, all);
        }
    });
    counted.map(|(tally, _)| tally).filter_map(name).collect()
}
