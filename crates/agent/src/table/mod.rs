//! A thread's table: private indexes over the records that it has appended to the live tables.
//!
//! This file finds or creates records; the modules beneath it decide what goes into them.

mod acquisitions;
mod brief;
mod charge;
mod identity;
mod risks;
mod stopwatch;
mod turns;
mod waits;

use std::hash::Hash;

use lockprof_profile::live::{
    Account, Entry, Id, Lock, LockKind, Log, Metric, Node, Tally, Thread,
};
use rustc_hash::{FxHashMap, FxHashSet};

pub use charge::{Debt, Site};
pub use stopwatch::Stopwatch;
pub use waits::WaitEnd;

use crate::address::LockAddress;
use crate::arch::Caller;
use crate::pacer::{Census, Pacer, Random};
use crate::process::Session;
use crate::relay::Relay;
use crate::seat::Seat;
use crate::unwind::{Frame, Origin, Stack, Walker};
use crate::{HEAP, sys};
use identity::LockKey;

/// After this many threads in a process, each seat's further threads share one record.
const DISTINCT_THREADS: u64 = 4096;
/// Free stack above which the agent need not move to its own.
const AMPLE_STACK_BYTES: u64 = 32 << 10;
const MAX_ROOMY_CALLS: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct TallyKey {
    thread: Id<Thread>,
    metric: Metric,
    node: Id<Node>,
    lock: Option<Id<Lock>>,
    acquired: Option<Id<Node>>,
}

pub struct Table {
    session: &'static Session,
    log: Log<'static>,
    pub thread: Entry<'static, Thread>,
    /// Whether later threads add to `thread`.
    pooled: bool,
    seat: &'static Seat,
    /// When the seat was first taken.
    opened_at: u64,
    walker: Walker,
    /// The stack pointers and return addresses of calls that had ample stack beneath them.
    roomy_calls: FxHashSet<(u64, u64)>,
    /// The wait in progress.
    waiting: Option<waits::Wait>,
    waits_begun: u64,
    /// How far the samples have come on the thread's clock.
    sampled_cpu: u64,
    /// When the tries began that have just failed, and so the wait that is about to begin.
    tried_since: Option<u64>,
    /// The last wait to be unwound at each stack pointer and return address.
    waiting_calls: FxHashMap<(u64, u64), charge::Sample>,
    nodes: FxHashMap<(Option<Id<Node>>, Frame), Id<Node>>,
    /// The latest record for each key, and how many there have been.
    locks: FxHashMap<(LockKey, LockKind), (Entry<'static, Lock>, u64)>,
    futexes: FxHashMap<(Id<Node>, LockAddress), Id<Lock>>,
    accounts: FxHashMap<Id<Lock>, Entry<'static, Account>>,
    tallies: FxHashMap<TallyKey, Entry<'static, Tally>>,
    /// How often each has come.
    occasions: FxHashMap<risks::Occasion, u64>,
    paging: stopwatch::Paging,
    turns: turns::Turns,
    random: Random,
    blame_pacer: Pacer,
    wait_pacer: Pacer,
    retake_pacer: Pacer,
    brief_pacer: Pacer,
    brief_blame_pacer: Pacer,
    pub relay: Relay,
    /// The context of the last futex wake to be unwound.
    last_wake: Option<Id<Node>>,
    census: Census,
    /// The acquisitions that the next sampled one will stand for, and how many of them were left
    /// when the table last saw the count. Both carry over to the seat's next thread.
    gap: u32,
    pub countdown: i32,
}

/// `HashMap::entry`, but survives a lack of memory.
fn find_or<K: Hash + Eq, V: Copy>(
    map: &mut FxHashMap<K, V>,
    key: K,
    create: impl FnOnce() -> Option<V>,
) -> Option<V> {
    if let Some(&found) = map.get(&key) {
        return Some(found);
    }
    map.try_reserve(1).ok()?;
    Some(*map.entry(key).or_insert(create()?))
}

/// Brings `thread`'s processor time up to date. A `tid` of zero is the calling thread.
pub fn read_clock(thread: &Thread, tid: u32) {
    if let Some(clock) = sys::cpu_time(tid) {
        thread.cpu.set(clock.wrapping_add(thread.cpu_offset.get()));
    }
}

impl Table {
    /// Makes the table in `slot`, new or left by an earlier thread, the calling thread's.
    pub fn open<'a>(
        slot: &'a mut Option<Self>,
        session: &'static Session,
        seat: &'static Seat,
        stack: Stack,
    ) -> Option<&'a mut Self> {
        let new_thread =
            |log: &mut Log<'static>| log.push(|new: &Thread| new.process.set_id(session.process()));
        match slot {
            Some(table) if table.pooled => {}
            Some(table) => {
                table.thread = new_thread(&mut table.log)?;
                table.pooled = session.count_thread() >= DISTINCT_THREADS;
                table.accounts.clear();
                table.tallies.clear();
                table.waiting_calls.clear();
            }
            None if !HEAP.has_room() => return None,
            None => {
                let mut log = session.log();
                session.count_thread();
                *slot = Some(Self {
                    session,
                    thread: new_thread(&mut log)?,
                    log,
                    pooled: false,
                    seat,
                    opened_at: sys::now(),
                    walker: Walker::new(),
                    roomy_calls: FxHashSet::default(),
                    waiting: None,
                    waits_begun: 0,
                    sampled_cpu: 0,
                    tried_since: None,
                    waiting_calls: FxHashMap::default(),
                    futexes: FxHashMap::default(),
                    nodes: FxHashMap::default(),
                    locks: FxHashMap::default(),
                    accounts: FxHashMap::default(),
                    tallies: FxHashMap::default(),
                    occasions: FxHashMap::default(),
                    paging: stopwatch::Paging::default(),
                    turns: turns::Turns::default(),
                    random: Random::new(sys::now()),
                    blame_pacer: Pacer::default(),
                    wait_pacer: Pacer::default(),
                    retake_pacer: Pacer::default(),
                    brief_pacer: Pacer::default(),
                    brief_blame_pacer: Pacer::default(),
                    relay: Relay::new(),
                    last_wake: None,
                    census: Census::default(),
                    gap: 1,
                    countdown: 1,
                });
            }
        }
        let table = slot.as_mut()?;
        table.walker.move_to(stack);
        table.roomy_calls.clear();
        table.relay.unlink();
        table.turns.forget_open();
        let thread = table.thread;
        thread.tid.set(sys::tid().into());
        thread.count.add(1);
        table.sampled_cpu = thread.cpu.get();
        // The clock does not restart at `exec`.
        thread.cpu_offset.set(thread.cpu.get().wrapping_sub(sys::cpu_time(0).unwrap_or(0)));
        table.refresh();
        Some(table)
    }

    pub fn close(&mut self, countdown: i32) {
        self.countdown = countdown;
        self.abandon_wait();
        self.refresh();
    }

    pub fn stack(&self) -> Stack {
        self.walker.stack()
    }

    /// Reads the thread's clock and name, so that they are recent however the process ends.
    pub fn refresh(&mut self) {
        read_clock(&self.thread, 0);
        self.read_name();
    }

    fn read_name(&self) {
        let name = u128::from_le_bytes(sys::thread_name());
        self.thread.name[0].set(name as u64);
        self.thread.name[1].set((name >> 64) as u64);
    }

    /// Runs `work`, which unwinds from `caller`, with enough stack. It must not call this again.
    ///
    /// The side stack costs two system calls, so a call that has been seen before stays where it
    /// is. Its address alone is no proof of room: a coroutine's stack may be a local array.
    fn with_room<T>(
        &mut self,
        caller: Caller,
        work: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        let call = caller.call();
        if self.roomy_calls.contains(&call) {
            return apart(|| work(self));
        }
        let side_stack = self.seat.side_stack;
        let work_and_learn = || {
            let result = work(self);
            if self.walker.was_on_own_stack
                && self.stack().room_below(call.0) >= AMPLE_STACK_BYTES
                && self.roomy_calls.len() < MAX_ROOMY_CALLS
                && self.roomy_calls.try_reserve(1).is_ok()
            {
                self.roomy_calls.insert(call);
            }
            result
        };
        // SAFETY: having the table proves that the seat is ours, and callers do not nest.
        unsafe { side_stack.run(work_and_learn) }?
    }

    /// Unwinds the stack into a chain of nodes, and returns its leaf.
    fn context(&mut self, origin: Origin) -> Option<Id<Node>> {
        if let Some(leaf) = self.walker.recall(origin, &mut self.log) {
            return Some(leaf);
        }
        let frames = self.walker.walk(origin, &mut self.log);
        let mut parent = None;
        for &frame in frames.iter().rev() {
            parent = Some(node(&mut self.nodes, &mut self.log, parent, frame)?);
        }
        parent.inspect(|&leaf| self.walker.remember(leaf))
    }

    /// A parentless node for one return address.
    fn lone_node(&mut self, return_address: u64) -> Option<Id<Node>> {
        let frame = Frame::of_return_address(return_address, &mut self.log);
        node(&mut self.nodes, &mut self.log, None, frame)
    }

    fn account(&mut self, lock: Id<Lock>) -> Option<Entry<'static, Account>> {
        find_or(&mut self.accounts, lock, || {
            self.log.push(|new: &Account| {
                new.thread.set_id(self.thread.id);
                new.lock.set_id(lock);
            })
        })
    }

    fn tally(&mut self, key: TallyKey) -> Option<Entry<'static, Tally>> {
        find_or(&mut self.tallies, key, || {
            self.log.push(|new: &Tally| {
                new.thread.set_id(key.thread);
                key.metric.store(&new.metric);
                new.node.set_id(key.node);
                new.lock.set_id(key.lock);
                new.acquired.set_id(key.acquired);
            })
        })
    }
}

/// Keeps `work`'s frame out of its caller's, which may be on a stack with no room for it.
#[inline(never)]
fn apart<T>(work: impl FnOnce() -> T) -> T {
    work()
}

fn node(
    nodes: &mut FxHashMap<(Option<Id<Node>>, Frame), Id<Node>>,
    log: &mut Log<'static>,
    parent: Option<Id<Node>>,
    frame: Frame,
) -> Option<Id<Node>> {
    find_or(nodes, (parent, frame), || {
        let node = log.push(|new: &Node| {
            new.parent.set_id(parent);
            frame.kind.store(&new.kind);
            new.module.set_id(frame.module);
            new.address.set(frame.address);
        });
        Some(node?.id)
    })
}
