//! The threads in which watchpoints can be set.

use std::cmp::Reverse;

use lockprof_profile::live::{self, Gap, GapKind, Id};
use procfs::FromRead;
use procfs::process::Status;
use rustc_hash::FxHashMap;

use super::breakpoint::{Breakpoint, Trigger};
use crate::process::{Place, Process};
use crate::task::Task;
use crate::thread::{Sampler, Thread};

/// Each takes two system calls for each sample, and a buffer of locked memory.
const MAX_MEMBERS: usize = 64;
/// After a refusal, no more events are opened for this long.
const PATIENCE_NS: u64 = 500_000_000;

#[derive(Clone, Copy)]
pub struct Member {
    pub id: Id<live::Thread>,
    pub pid: u32,
    pub tid: u32,
    pub is_dormant: bool,
}

impl Member {
    pub fn of(thread: &Thread) -> Self {
        Self {
            id: thread.record.id,
            pid: thread.task.pid,
            tid: thread.task.tid,
            is_dormant: thread.is_dormant(),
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

impl Program<'_, '_> {
    /// The threads that have `place` mapped, each with its address. Those that ran last come first, and the rest may be left out.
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
        all.into_iter().take(MAX_MEMBERS).map(|(_, member, address)| (member, address)).collect()
    }

    /// If the word at `place` is a contended mutex of glibc's, the thread that it names as its owner, and where that is.
    pub fn owner(&mut self, place: Place) -> Option<(Id<live::Thread>, Id<live::Node>)> {
        const CONTENDED: u32 = 2;
        let (member, address) = *self.members_with(place).first()?;
        let space = self.processes.get_mut(&member.pid)?.space(&member.task()).ok()?;
        let bytes = space.memory.bytes(address, 12);
        let &[word, _count, owner] = bytes.as_chunks().0 else { return None };
        (u32::from_ne_bytes(word) == CONTENDED).then_some(())?;
        // In a container, the mutex has the id by which the thread knows itself.
        let own_id =
            |thread: &Thread| Status::from_file(thread.task.path("status")).ok()?.nspid?.pop();
        let owner = i32::from_ne_bytes(owner);
        let neighbours = || {
            self.threads.iter().filter(|thread| {
                thread.task.pid == member.pid || matches!(place, Place::Shared(..))
            })
        };
        let is_contained = neighbours()
            .next()
            .is_some_and(|thread| own_id(thread).is_some_and(|id| id as u32 != thread.task.tid));
        let thread = neighbours().find(|thread| {
            if is_contained {
                own_id(thread) == Some(owner)
            } else {
                thread.task.tid == owner as u32
            }
        })?;
        Some((thread.record.id, thread.context()?))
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
