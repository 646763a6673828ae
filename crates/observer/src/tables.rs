//! The observer's part of the live tables.

use std::fs::File;
use std::io;

use lockprof_profile::live::{
    self, Arena, Entry, Id, Log, LoopShape, Metric, Module, Node, NodeKind, Sleep, SleepKind, Span,
    SpanKind, Stream, Tally, Thread, Word,
};
use memmap2::{MmapOptions, MmapRaw};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::code::Loop;

pub struct Mapping(MmapRaw);

impl Mapping {
    pub fn new(file: &File) -> io::Result<Self> {
        let length = (file.metadata()?.len() as usize).min(live::MAX_BYTES);
        MmapOptions::new().len(length).map_raw(file).map(Self)
    }

    pub fn tables(&self) -> Option<Tables<'_>> {
        // SAFETY: the mapping is aligned and outlives the result, and words are atomics for which
        // any bits are valid.
        let words = unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) };
        let arena = Arena::open(words)?;
        let (nodes, loops, sleeps, work) = Default::default();
        Some(Tables { arena, log: Log::new(arena, reserve), nodes, loops, sleeps, work })
    }
}

/// Gives a page its storage, so that a full disk cannot raise `SIGBUS`.
fn reserve(page: &[Word]) -> bool {
    // SAFETY: the page was just claimed. A write by the kernel that cannot be backed is `EFAULT`.
    let is_backed = unsafe {
        libc::syscall(libc::SYS_clock_gettime, libc::CLOCK_MONOTONIC, page[1..].as_ptr())
    } == 0;
    page[1..3].iter().filter(|_| is_backed).for_each(|word| word.set(0));
    is_backed
}

#[derive(Clone, Copy)]
pub struct Frame {
    pub kind: NodeKind,
    pub module: Option<Id<Module>>,
    /// As the module's file gives it.
    pub address: u64,
    /// Where the function goes on from.
    pub in_process: u64,
}

impl Frame {
    pub const TRUNCATED: Self =
        Self { kind: NodeKind::Truncated, module: None, address: 0, in_process: 0 };
}

/// What a sleeping thread is waiting for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Reason {
    pub kind: SleepKind,
    /// The system call, and the file that it is on.
    pub label: Vec<u8>,
    /// A futex word that is a module's static variable.
    pub word: Option<(Id<Module>, u64)>,
}

/// A parent, and a frame's kind, module and address.
type NodeKey = (Option<Id<Node>>, NodeKind, Option<Id<Module>>, u64);

pub struct Tables<'a> {
    pub arena: Arena<'a>,
    pub log: Log<'a>,
    nodes: FxHashMap<NodeKey, Id<Node>>,
    loops: FxHashSet<(Id<Module>, LoopShape, Vec<u8>)>,
    sleeps: FxHashMap<(Id<Thread>, Id<Node>, Reason), Entry<'a, Sleep>>,
    work: FxHashMap<(Id<Thread>, Id<Node>), Entry<'a, Tally>>,
}

impl<'a> Tables<'a> {
    /// The record for sleep with this stack, whose `frames` are innermost first.
    pub fn sleep(
        &mut self,
        thread: Id<Thread>,
        frames: &[Frame],
        reason: Reason,
    ) -> Option<Entry<'a, Sleep>> {
        let node = self.context(frames)?;
        let key = (thread, node, reason);
        if let Some(&known) = self.sleeps.get(&key) {
            return Some(known);
        }
        let Reason { kind, label, word } = &key.2;
        let new = self.log.push_with(&[label], |new: &Sleep| {
            new.thread.set_id(thread);
            new.node.set_id(node);
            kind.store(&new.kind);
            new.word_module.set_id(word.map(|(module, _)| module));
            new.word_address.set(word.map_or(0, |(_, address)| address));
        })?;
        self.sleeps.insert(key, new);
        Some(new)
    }

    /// The tally for work with this stack, whose `frames` are innermost first.
    pub fn work(&mut self, thread: Id<Thread>, frames: &[Frame]) -> Option<Entry<'a, Tally>> {
        let node = self.context(frames)?;
        if let Some(&known) = self.work.get(&(thread, node)) {
            return Some(known);
        }
        let new = self.log.push(|new: &Tally| {
            new.thread.set_id(thread);
            Metric::Work.store(&new.metric);
            new.node.set_id(node);
        })?;
        self.work.insert((thread, node), new);
        Some(new)
    }

    /// Tells the recorder that a process has started or has new code, as an agent would.
    pub fn announce(&self, pid: u32) {
        let header = self.arena.header();
        header.newborn[header.births.add_shared(1) as usize % header.newborn.len()].set(pid.into());
    }

    /// Logs a sample that stands for `ns`, unless the log's thinning leaves it out.
    pub fn span(
        &mut self,
        kind: SpanKind,
        record: u64,
        (from, to): (u64, u64),
        ns: u64,
    ) -> Option<Entry<'a, Span>> {
        let stream = Stream::ObservedEvents;
        if kind == SpanKind::Watched && self.arena.keeps_event(stream, to.saturating_sub(from)) {
            self.log.push_event(stream, |new| new.describe(kind, record, from, to));
        }
        let weight =
            self.arena.header().thinned(Stream::Observed, ns, |limit| fastrand::u64(..limit))?;
        self.log.push_span(Stream::Observed, to, |new| {
            new.describe(kind, record, from, to);
            new.weight.set(weight);
        })
    }

    pub fn context(&mut self, frames: &[Frame]) -> Option<Id<Node>> {
        frames.iter().rev().try_fold(None, |parent, &frame| self.node(parent, frame).map(Some))?
    }

    /// `bias` is that of the loop's module.
    pub fn add_loop(&mut self, module: Id<Module>, bias: u64, found: &Loop) {
        let bounds = found.ranges.iter().flat_map(|range| [range.start, range.end]);
        let bytes =
            Vec::from_iter(bounds.flat_map(|address| address.wrapping_sub(bias).to_le_bytes()));
        if self.loops.insert((module, found.shape, bytes.clone())) {
            self.log.push_with(&[&bytes], |new: &live::Loop| {
                new.module.set_id(module);
                found.shape.store(&new.shape);
            });
        }
    }

    fn node(&mut self, parent: Option<Id<Node>>, frame: Frame) -> Option<Id<Node>> {
        let key = (parent, frame.kind, frame.module, frame.address);
        if let Some(&known) = self.nodes.get(&key) {
            return Some(known);
        }
        let new = self.log.push(|new: &Node| {
            new.parent.set_id(parent);
            frame.kind.store(&new.kind);
            new.module.set_id(frame.module);
            new.address.set(frame.address);
        })?;
        self.nodes.insert(key, new.id);
        Some(new.id)
    }
}
