//! The waits that had not ended when their process did, and who held what they were waiting for.

use lockprof_profile::live::{
    Account, Arena, Entry, Id, Lock, LockKind, Process, Tally, Thread, Word,
};
use rustc_hash::FxHashMap;

use super::{Indexes, Recording, tallies};

/// A signalled waiter that has not run for this long is being kept from its mutex.
const RETAKE_NS: u64 = 50_000_000;

pub struct Open {
    pub thread: u32,
    pub lock: u32,
    pub context: Option<u32>,
    pub instance: Instance,
    pub since: u64,
    pub ns: u64,
    pub holder: Option<u32>,
    /// False for the part of a condition wait that came before its signal.
    pub is_open: bool,
}

/// One lock: its process, unless several share it, and its address.
pub type Instance = (Option<Id<Process>>, u64);

pub fn instance(process: Id<Process>, address: u64) -> Instance {
    (Some(process).filter(|_| address & Lock::SHARED == 0), address)
}

/// When each program image ended, where that is known.
pub fn process_ends(arena: Arena, recording: &Recording) -> FxHashMap<Id<Process>, u64> {
    let mut images: Vec<_> = arena.records::<Process>().collect();
    images.sort_by_key(|image| (image.is_foreign.get(), image.pid.get(), image.started.get()));
    let end = |(index, image): (usize, &Entry<Process>)| {
        let pid = image.pid.get() as u32;
        let replaced = images.get(index + 1).filter(|next| next.pid.get() == image.pid.get());
        let end = match (image.ended.get(), replaced) {
            (0, Some(next)) => next.started.get(),
            (0, None) if image.is_foreign.get() != 0 => return None,
            (0, None) if pid == recording.pid || (recording.is_running)(pid) => recording.ended,
            (0, None) => (recording.last_seen)(pid)?,
            (ended, _) => ended,
        };
        Some((image.id, end.min(recording.ended)))
    };
    images.iter().enumerate().filter_map(end).collect()
}

/// A thread that was waiting at the end.
struct Waiter<'a> {
    record: Entry<'a, Thread>,
    process: Id<Process>,
    thread: u32,
    lock: u32,
    /// For a condition wait, the row of its mutex.
    retake: Option<u32>,
}

/// What is known of who holds each lock.
struct Holders {
    /// The holders that are known for certain: threads that are waiting themselves, or whose hold
    /// skipped the ledger.
    certain: FxHashMap<Instance, u32>,
    /// When each lock was last seen, and who has had it since. A waiter looks when it arrives, and
    /// any later acquisition finds the waiter there and is noted, so the latest sighting is the
    /// true one.
    sightings: FxHashMap<Instance, (u64, Option<u32>)>,
}

impl Holders {
    fn new(arena: Arena, indexes: &Indexes, waiters: &[Waiter]) -> Self {
        let mut by_tid = FxHashMap::default();
        for (record, &thread) in
            arena.records::<Thread>().filter_map(|one| Some((one, indexes.threads.get(&one.id)?)))
        {
            by_tid.extend(
                [record.process.id::<Process>(), None]
                    .map(|process| ((process, record.tid.get()), thread)),
            );
        }
        let (mut certain, mut seen) = (FxHashMap::default(), Vec::new());
        certain.extend(arena.records::<Thread>().filter_map(|record| {
            let address = Some(record.glancing_at.get()).filter(|&address| address != 0)?;
            Some((instance(record.process.id()?, address), *indexes.threads.get(&record.id)?))
        }));
        for &Waiter { record, process, thread, retake, .. } in waiters {
            let awaited = record.waiting_address.get();
            let held = record.waiting_with.iter().map(Word::get);
            let held = held.filter(|&held| held != 0 && (retake.is_none() || held != awaited));
            certain.extend(held.map(|address| (instance(process, address), thread)));
            let holder =
                by_tid.get(&(instance(process, awaited).0, record.waiting_holder.get())).copied();
            seen.extend(
                holder.map(|_| (record.waiting_since.get(), instance(process, awaited), holder)),
            );
        }
        seen.extend(arena.records::<Account>().filter_map(|account| {
            let process = arena.get::<Thread>(account.thread.id()?)?.process.id()?;
            // A reader may have left again, and a woken thread need not have got the lock.
            use LockKind::{Marked, Mutex, OmpCritical, OmpLock, Spin};
            let kind = LockKind::load(&arena.get::<Lock>(account.lock.id()?)?.kind)?;
            let holds = matches!(kind, Mutex | Spin | OmpCritical | OmpLock | Marked)
                && account.taken_at.get() > account.released_at.get();
            let holder = indexes.owners(&account).filter(|_| holds).map(|(_, thread)| thread);
            Some((account.taken_at.get(), instance(process, account.taken_address.get()), holder))
        }));
        seen.sort_by_key(|&(at, ..)| at);
        let sightings = seen.into_iter().map(|(at, lock, holder)| (lock, (at, holder))).collect();
        Self { certain, sightings }
    }

    /// The holder of a lock that has had a waiter `since` then.
    fn of(&self, lock: Instance, since: u64) -> Option<u32> {
        let sighted = || self.sightings.get(&lock).filter(|&&(at, _)| at >= since)?.1;
        self.certain.get(&lock).copied().or_else(sighted)
    }
}

pub fn find(
    arena: Arena,
    recording: &Recording,
    indexes: &Indexes,
    tallies: &[tallies::Tally],
) -> Vec<Open> {
    let owners = |account: &Word| indexes.owners(arena.get::<Account>(account.id()?)?.fields);
    let waiters: Vec<_> =
        (arena.records::<Thread>().filter(|record| record.waiting_since.get() != 0))
            .filter_map(|record| {
                let (lock, thread) = owners(&record.waiting_account)?;
                let retake = owners(&record.waiting_retake).map(|(mutex, _)| mutex);
                Some(Waiter { record, process: record.process.id()?, thread, lock, retake })
            })
            .collect();
    if waiters.is_empty() {
        return Vec::new();
    }
    let (ends, holders) = (process_ends(arena, recording), Holders::new(arena, indexes, &waiters));
    let mut open = Vec::new();
    for Waiter { record, process, thread, lock, retake } in waiters {
        let tally = record
            .waiting_tally
            .id::<Tally>()
            .and_then(|id| tallies.binary_search_by_key(&id.bits(), |tally| tally.id.bits()).ok());
        let context = tally.map(|index| tallies[index].context);
        let part = |lock, since: u64, until: u64, holder| Open {
            thread,
            lock,
            context,
            instance: instance(process, record.waiting_address.get()),
            since,
            ns: until.saturating_sub(since),
            holder,
            is_open: true,
        };
        let (since, signalled) = (record.waiting_since.get(), record.waiting_signalled.get());
        let end = ends.get(&process).copied().unwrap_or(since);
        if end < arena.header().window_start.get() {
            continue;
        }
        let holder = |since| holders.of(instance(process, record.waiting_address.get()), since);
        // A signal can also be lost, so it takes a holder to show that the wait is for the mutex.
        let is_overdue = signalled >= since && end.saturating_sub(signalled) >= RETAKE_NS;
        match (retake, holder(signalled).filter(|_| is_overdue)) {
            (Some(mutex), Some(holder)) => {
                open.push(Open { is_open: false, ..part(lock, since, signalled, None) });
                open.push(part(mutex, signalled, end, Some(holder)));
            }
            (Some(_), None) => open.push(part(lock, since, end, None)),
            (None, _) => open.push(part(lock, since, end, holder(since))),
        }
    }
    open
}
