//! The waits that had not ended when their process did, and who held what they were waiting for.

use lockprof_profile::live::{Account, Arena, Entry, Id, Lock, LockKind, Process, Tally, Thread};
use rustc_hash::FxHashMap;

use super::{Indexes, Recording, tallies};

/// A signalled waiter that has not run for this long is being kept from its mutex.
const RETAKE_NS: u64 = 50_000_000;

pub struct Open {
    pub thread: u32,
    pub lock: u32,
    pub context: Option<u32>,
    pub ns: u64,
    pub holder: Option<u32>,
    /// False for the part of a condition wait that came before its signal.
    pub is_open: bool,
}

/// One lock: its process, row and address.
type Instance = (Id<Process>, u32, u64);

/// When each program image ended, where that is known.
fn process_ends(arena: Arena, recording: &Recording) -> FxHashMap<Id<Process>, u64> {
    let mut images: Vec<_> = arena.records::<Process>().collect();
    images.sort_by_key(|image| (image.pid.get(), image.started.get()));
    let end = |(index, image): (usize, &Entry<Process>)| {
        let pid = image.pid.get() as u32;
        let replaced = images.get(index + 1).filter(|next| next.pid.get() == image.pid.get());
        let end = match (image.ended.get(), replaced) {
            (0, Some(next)) => next.started.get(),
            (0, None) if pid == recording.pid || (recording.is_running)(pid) => recording.ended,
            (0, None) => return None,
            (ended, _) => ended,
        };
        Some((image.id, end.min(recording.ended)))
    };
    images.iter().enumerate().filter_map(end).collect()
}

/// What is known of who holds each lock that has an open wait.
#[derive(Default)]
struct Sightings(FxHashMap<Instance, (u64, Option<u32>)>);

impl Sightings {
    /// A waiter looks when it arrives. Any later acquisition finds the waiter there and is noted, so
    /// the latest sighting is the true one.
    fn add(&mut self, lock: Instance, at: u64, holder: Option<u32>) {
        let latest = self.0.entry(lock).or_insert((at, holder));
        *latest = match (latest.1, holder) {
            (Some(_), Some(_)) => (at, holder).max(*latest),
            (None, None) => (at, holder).min(*latest),
            (None, Some(_)) => (at, holder),
            (Some(_), None) => *latest,
        };
    }

    fn add_acquisitions(&mut self, arena: Arena, indexes: &Indexes) {
        let mut accounts: Vec<_> = arena.records::<Account>().collect();
        accounts.sort_by_key(|account| account.taken_at.get());
        let mut note = |account: &Account| {
            let (row, holder) = indexes.owners(account)?;
            let process = arena.get::<Thread>(account.thread.id()?)?.process.id()?;
            let latest = self.0.get_mut(&(process, row, account.taken_address.get()))?;
            // A reader may have left again, and a woken thread need not have got the lock.
            use LockKind::{Marked, Mutex, OmpCritical, OmpLock, Spin};
            let kind = LockKind::load(&arena.get::<Lock>(account.lock.id()?)?.kind)?;
            let is_sure = matches!(kind, Mutex | Spin | OmpCritical | OmpLock | Marked);
            let at = account.taken_at.get();
            (at >= latest.0).then(|| *latest = (at, is_sure.then_some(holder)))
        };
        accounts.iter().for_each(|account| _ = note(account));
    }
}

pub fn find(
    arena: Arena,
    recording: &Recording,
    indexes: &Indexes,
    tallies: &[tallies::Tally],
) -> Vec<Open> {
    let ends = process_ends(arena, recording);
    let by_tid: FxHashMap<_, _> = (arena.records::<Thread>())
        .filter_map(|one| {
            Some(((one.process.id::<Process>()?, one.tid.get()), *indexes.threads.get(&one.id)?))
        })
        .collect();
    let (mut waits, mut sightings) = (Vec::new(), Sightings::default());
    for record in arena.records::<Thread>().filter(|thread| thread.waiting_since.get() != 0) {
        let owners = |id: Option<Id<Account>>| indexes.owners(arena.get(id?)?.fields);
        let (Some((lock, thread)), Some(process)) =
            (owners(record.waiting_account.id()), record.process.id())
        else {
            continue;
        };
        let tally = record
            .waiting_tally
            .id::<Tally>()
            .and_then(|id| tallies.binary_search_by_key(&id.bits(), |tally| tally.id.bits()).ok());
        let context = tally.map(|index| tallies[index].context);
        let mut add = |lock, since: u64, until: u64, is_open| {
            let instance = (process, lock, record.waiting_address.get());
            let ns = until.saturating_sub(since);
            waits.push((instance, Open { thread, lock, context, ns, holder: None, is_open }));
            (instance, since)
        };

        let (since, signalled) = (record.waiting_since.get(), record.waiting_signalled.get());
        let end = ends.get(&process).copied().unwrap_or(since);
        let retake = owners(record.waiting_retake.id());
        let (instance, since) = match retake {
            Some((mutex, _))
                if signalled >= since && end.saturating_sub(signalled) >= RETAKE_NS =>
            {
                add(lock, since, signalled, false);
                add(mutex, signalled, end, true)
            }
            Some(_) => {
                add(lock, since, end, true);
                continue;
            }
            None => add(lock, since, end, true),
        };
        sightings.add(
            instance,
            since,
            by_tid.get(&(process, record.waiting_holder.get())).copied(),
        );
    }
    if !sightings.0.is_empty() {
        sightings.add_acquisitions(arena, indexes);
    }
    let holder = |instance| sightings.0.get(&instance).and_then(|&(_, holder)| holder);
    waits.into_iter().map(|(instance, wait)| Open { holder: holder(instance), ..wait }).collect()
}
