//! The threads in which watchpoints can be set.

use std::cmp::Reverse;

use lockprof_profile::live::{self, Gap, GapKind, Id};
use rustc_hash::FxHashMap;

use super::breakpoint::{Breakpoint, Trigger};
use crate::process::{Place, Process};
use crate::task::Task;
use crate::thread::{Sampler, Thread};

/// Each takes two system calls for each sample, and a buffer of locked memory.
const MAX_MEMBERS: usize = 64;
/// The value of a mutex of glibc's that is taken and has waiters.
const CONTENDED: u32 = 2;
/// After a refusal, no more events are opened for this long.
const PATIENCE_NS: u64 = 500_000_000;

#[derive(Clone, Copy)]
pub struct Member {
    pub id: Id<live::Thread>,
    pub pid: u32,
    pub tid: u32,
    pub is_dormant: bool,
    /// Whether it has lately run, or may be waiting for a lock.
    pub may_take_lock: bool,
}

impl Member {
    pub fn of(thread: &Thread) -> Self {
        Self {
            id: thread.record.id,
            pid: thread.task.pid,
            tid: thread.task.tid,
            is_dormant: thread.is_dormant(),
            may_take_lock: !thread.is_dormant() || thread.suspect.is_some(),
        }
    }

    pub fn task(self) -> Task {
        Task::new(self.pid, self.tid)
    }
}

pub struct Program<'p, 'a> {
    pub threads: &'p mut [Thread<'a>],
    pub processes: &'p mut FxHashMap<u32, Process<'a>>,
    pub sampler: &'p mut Sampler<'a>,
}

/// How many threads can be watched for one word.
pub fn most_members() -> usize {
    (crate::event::allowance() / 3).clamp(2, MAX_MEMBERS)
}

impl Program<'_, '_> {
    /// The threads that have `place` mapped, each with its address. Those that ran last come first.
    pub fn members_with(&mut self, place: Place) -> Vec<(Member, u64)> {
        let mut addresses = FxHashMap::default();
        let alive = self
            .threads
            .iter()
            .filter(|thread| thread.is_adopted || thread.record.started.get() != 0);
        let mut all = Vec::from_iter(alive.filter_map(|thread| {
            let find = || self.processes.get_mut(&thread.task.pid)?.address(&thread.task, place);
            let address = (*addresses.entry(thread.task.pid).or_insert_with(find))?;
            Some((Reverse(thread.last_active), Member::of(thread), address))
        }));
        all.sort_unstable_by_key(|&(activity, ..)| activity);
        all.into_iter().map(|(_, member, address)| (member, address)).collect()
    }

    /// If the word that these `members` have is a contended mutex of glibc's, the one that it names as its owner.
    pub fn owner(&mut self, members: &[(Member, u64)]) -> Option<(Member, u64)> {
        let &(first, address) = members.first()?;
        let process = self.processes.get_mut(&first.pid)?;
        let bytes = process.space(&first.task()).ok()?.memory.bytes(address, 12);
        let &[word, _count, owner] = bytes.as_chunks().0 else { return None };
        let owner = Some(u32::from_ne_bytes(owner))
            .filter(|&owner| owner != 0 && u32::from_ne_bytes(word) == CONTENDED)?;
        // In a container, the mutex has the id by which the thread knows itself.
        let mut own_id = |member: Member| {
            let read = || Some(member.task().details()?.nspid?.pop()? as u32);
            *self.sampler.own_ids.entry(member.id).or_insert_with(|| read().unwrap_or(member.tid))
        };
        let is_contained = own_id(first) != first.tid;
        members
            .iter()
            .copied()
            .find(|&(member, _)| owner == if is_contained { own_id(member) } else { member.tid })
    }

    /// The thread that owns the mutex at `place`, and where it has been seen `since` this time.
    pub fn owner_context(
        &mut self,
        place: Place,
        since: u64,
    ) -> Option<(Id<live::Thread>, Id<live::Node>)> {
        let members = self.members_with(place);
        let (owner, _) = self.owner(&members)?;
        Some((
            owner.id,
            self.threads.iter().find(|thread| thread.record.id == owner.id)?.context(since)?,
        ))
    }

    pub fn has_agent(&self) -> bool {
        self.sampler.tables.arena.header().is_agentless.get() == 0
    }

    pub fn open(&mut self, member: Member, trigger: Trigger) -> Option<Breakpoint> {
        let (process, now) = (self.processes.get_mut(&member.pid)?, crate::now());
        process.watch_refused_at.is_none_or(|at| now - at > PATIENCE_NS).then_some(())?;
        let error = match Breakpoint::open(member.tid, trigger) {
            Ok(breakpoint) => return Some(breakpoint),
            Err(error) => error,
        };
        if error.raw_os_error() != Some(libc::ESRCH)
            && process.watch_refused_at.replace(now).is_none()
        {
            let tables = &mut self.sampler.tables;
            tables.log.push_with(&[&tables.arena.bytes(process.record)], |new: &Gap| {
                GapKind::NoWatchpoints.store(&new.kind)
            });
        }
        None
    }
}
