//! Turning a stack into a node of the thread's calling-context tree.

use lockprof_profile::live::{Id, Log, Node};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Recorder;
use super::tallies::find_or;
use crate::arch::Caller;
use crate::state::Local;
use crate::unwind::{Frame, Origin, Stack, Walker};

/// With this much free stack, the agent need not switch to its side stack.
const AMPLE_STACK_BYTES: u64 = 32 << 10;
const MAX_CALLS_WITH_ROOM: usize = 2048;

pub struct Contexts {
    walker: Walker,
    nodes: FxHashMap<(Option<Id<Node>>, Frame), Id<Node>>,
    /// The stack pointers and return addresses of calls that had ample stack beneath them.
    calls_with_room: FxHashSet<(u64, u64)>,
}

impl Contexts {
    pub fn new() -> Self {
        Self {
            walker: Walker::new(),
            nodes: Default::default(),
            calls_with_room: Default::default(),
        }
    }

    pub fn stack(&self) -> Stack {
        self.walker.stack()
    }

    /// These contexts now serve the thread that has this stack.
    pub fn move_to(&mut self, stack: Stack) {
        self.walker.move_to(stack);
        self.calls_with_room.clear();
    }

    /// Whether the last stack to be unwound was interrupted inside a hook.
    pub fn was_in_hook(&self) -> bool {
        self.walker.was_in_hook
    }
}

impl Recorder {
    /// Runs `work`, which unwinds from `caller`, with enough stack. It must not call this again.
    ///
    /// The side stack costs two system calls, so a call that has been seen before stays where it
    /// is. Its address alone is no proof of room: a coroutine's stack may be a local array.
    pub(super) fn with_room<T>(
        &mut self,
        caller: Caller,
        work: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        let call = caller.call();
        if self.contexts.calls_with_room.contains(&call) {
            return in_own_frame(|| work(self));
        }
        let side_stack = self.slot.side_stack;
        let work_and_learn = || {
            let result = work(self);
            if self.contexts.walker.was_on_own_stack
                && self.contexts.stack().room_below(call.0) >= AMPLE_STACK_BYTES
                && self.contexts.calls_with_room.len() < MAX_CALLS_WITH_ROOM
                && self.contexts.calls_with_room.try_reserve(1).is_ok()
            {
                self.contexts.calls_with_room.insert(call);
            }
            result
        };
        // SAFETY: having the `Recorder` proves that the slot is ours, and callers do not nest.
        unsafe { side_stack.run(work_and_learn) }?
    }

    /// Unwinds the stack into a chain of nodes, and returns its leaf.
    pub(super) fn context(&mut self, origin: Origin) -> Option<Id<Node>> {
        if let Some(leaf) = self.contexts.walker.recall(origin, &mut self.log) {
            return Some(leaf);
        }
        let frames =
            self.contexts.walker.walk(origin, Local::get().barrier_frame.get(), &mut self.log);
        let mut parent = None;
        for &frame in frames.iter().rev() {
            parent = Some(node(&mut self.contexts.nodes, &mut self.log, parent, frame)?);
        }
        parent.inspect(|&leaf| self.contexts.walker.remember(leaf))
    }

    /// A parentless node for one return address.
    pub(super) fn parentless_node(&mut self, return_address: u64) -> Option<Id<Node>> {
        let frame = Frame::of_return_address(return_address, &mut self.log);
        node(&mut self.contexts.nodes, &mut self.log, None, frame)
    }
}

/// Keeps `work`'s frame out of its caller's, which may be on a stack with no room for it.
#[inline(never)]
fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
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
