//! A thread's table: private indexes over the records that it has appended to the live tables.
//!
//! This file finds or creates records; [`charge`] decides what goes into them.

mod charge;

use std::hash::Hash;

use lockprof_profile::live::{
    Account, Entry, Id, Lock, LockKind, Log, Metric, Module, Node, Tally, Thread,
};
use rustc_hash::FxHashMap;

pub use charge::{Debt, Site};

use crate::directory::DIRECTORY;
use crate::pacer::{Census, Pacer, Random};
use crate::process::Session;
use crate::seat::{Seat, SideStack};
use crate::unwind::{self, Frame, Origin, Stack, Walker};
use crate::{HEAP, arch, sys};

/// After this many threads in a process, each seat's further threads share one record.
const DISTINCT_THREADS: u64 = 4096;
/// After this many heap locks first seen in one context, the rest share one record.
const DISTINCT_HEAP_LOCKS: u64 = 8;
/// Free stack above which the agent need not move to its own.
const AMPLE_STACK_BYTES: u64 = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum LockKey {
    Static(Id<Module>, u64),
    Heap(Id<Node>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct TallyKey {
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
    side_stack: SideStack,
    walker: Walker,
    nodes: FxHashMap<(Option<Id<Node>>, Frame), Id<Node>>,
    /// The latest record for each key, and how many there have been.
    locks: FxHashMap<(LockKey, LockKind), (Entry<'static, Lock>, u64)>,
    accounts: FxHashMap<Id<Lock>, Entry<'static, Account>>,
    tallies: FxHashMap<TallyKey, Entry<'static, Tally>>,
    random: Random,
    blame_pacer: Pacer,
    wait_pacer: Pacer,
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
        seat: &Seat,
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
                    side_stack: seat.side_stack,
                    walker: Walker::new(),
                    nodes: FxHashMap::default(),
                    locks: FxHashMap::default(),
                    accounts: FxHashMap::default(),
                    tallies: FxHashMap::default(),
                    random: Random::new(sys::now()),
                    blame_pacer: Pacer::default(),
                    wait_pacer: Pacer::default(),
                    census: Census::default(),
                    gap: 1,
                    countdown: 1,
                });
            }
        }
        let table = slot.as_mut()?;
        table.walker.stack = stack;
        let thread = table.thread;
        thread.tid.set(sys::tid().into());
        thread.count.add(1);
        // The clock does not restart at `exec`.
        thread.cpu_offset.set(thread.cpu.get().wrapping_sub(sys::cpu_time(0).unwrap_or(0)));
        table.refresh();
        Some(table)
    }

    pub fn close(&mut self, countdown: i32) {
        self.countdown = countdown;
        self.refresh();
    }

    pub fn stack(&self) -> Stack {
        self.walker.stack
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

    /// Runs `work` with enough stack to unwind. It must not call this again.
    fn with_room<T>(&mut self, work: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if self.stack().room_below(arch::stack_pointer()) >= AMPLE_STACK_BYTES {
            return apart(|| work(self));
        }
        let side_stack = self.side_stack;
        // SAFETY: having the table proves that the seat is ours, and callers do not nest.
        unsafe { side_stack.run(|| work(self)) }?
    }

    /// Unwinds the stack into a chain of nodes, and returns its leaf.
    fn context(&mut self, origin: Origin) -> Option<Id<Node>> {
        let frames = self.walker.walk(origin, &mut self.log);
        let mut parent = None;
        for &frame in frames.iter().rev() {
            parent = Some(node(&mut self.nodes, &mut self.log, parent, frame)?);
        }
        parent
    }

    /// A parentless node for one return address.
    fn lone_node(&mut self, return_address: u64) -> Option<Id<Node>> {
        let frame = Frame::of_return_address(return_address, &mut self.log);
        node(&mut self.nodes, &mut self.log, None, frame)
    }

    /// The record for the lock at `site`, which is being used in `context`.
    fn identify(&mut self, site: Site, context: Id<Node>) -> Option<Id<Lock>> {
        if let Some(known) = DIRECTORY.0.find(site.lock) {
            return Some(known);
        }
        let key = unwind::locate(site.lock.0, &mut self.log)
            .map_or(LockKey::Heap(context), |(module, address)| LockKey::Static(module, address));
        let distinct = if matches!(key, LockKey::Heap(_)) { DISTINCT_HEAP_LOCKS } else { 1 };
        let lock = match self.locks.get(&(key, site.kind)).copied() {
            Some((lock, made)) if made >= distinct => lock,
            earlier => {
                self.locks.try_reserve(1).ok()?;
                let lock = self.log.push(|new: &Lock| {
                    site.kind.store(&new.kind);
                    new.first_seen.set_id(context);
                    if let LockKey::Static(module, address) = key {
                        new.module.set_id(module);
                        new.address.set(address);
                    }
                })?;
                self.locks
                    .insert((key, site.kind), (lock, earlier.map_or(1, |(_, made)| made + 1)));
                lock
            }
        };
        let id = DIRECTORY.0.insert(site.lock, lock.id);
        lock.instances.add(u64::from(id == lock.id));
        Some(id)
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
                new.thread.set_id(self.thread.id);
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
