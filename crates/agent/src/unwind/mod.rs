//! Walking a stack by its modules' `.eh_frame`, so that frame pointers are not needed.

mod mapped_file;
mod memo;
mod modules;
mod stack;

use std::sync::atomic::{AtomicU64, Ordering};

use framehop::{AllocationPolicy, FrameAddress, Unwinder as _};
use lockprof_profile::live::{self, Id, Log, NodeKind};

pub use modules::{learn_first_modules, locate, note_unloading};
pub use stack::Stack;

use memo::Memo;
use modules::Module;
use stack::Reader;

use crate::arch::{self, KeyRights, Registers};
use crate::os::linked;

/// A deeper stack keeps its innermost frames.
const MAX_FRAMES: usize = 1024;

/// Relaxed: it is set before any signal is handled, and always to the same value.
static SIGNAL_RESTORER: AtomicU64 = AtomicU64::new(0);

/// The address that signal handlers return to. A walk steps over such a frame by itself.
pub fn signal_restorer() -> u64 {
    SIGNAL_RESTORER.load(Ordering::Relaxed)
}

pub fn set_signal_restorer(address: u64) {
    SIGNAL_RESTORER.store(address, Ordering::Relaxed);
}

/// Storage for gimli that needs no allocation, at a quarter of the stack of framehop's own.
pub struct Compact;

impl<O: gimli::ReaderOffset> gimli::UnwindContextStorage<O> for Compact {
    type Rules = [(gimli::Register, gimli::RegisterRule<O>); 32];
    type Stack = [gimli::UnwindTableRow<O, Self>; 4];
}

impl<R: gimli::Reader> gimli::EvaluationStorage<R> for Compact {
    type Stack = [gimli::Value; 16];
    type ExpressionStack = [(R, R); 2];
    type Result = [gimli::Piece<R>; 1];
}

impl AllocationPolicy for Compact {
    type GimliUnwindContextStorage<O: gimli::ReaderOffset> = Self;
    type GimliEvaluationStorage<R: gimli::Reader> = Self;
}

type Unwinder = arch::Unwinder<&'static [u8], Compact>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Frame {
    pub kind: NodeKind,
    pub module: Option<Id<live::Module>>,
    pub address: u64,
}

impl Frame {
    const TRUNCATED: Self = Self { kind: NodeKind::Truncated, module: None, address: 0 };

    fn new(address: FrameAddress, module: Option<&Module>) -> Self {
        Self {
            kind: if address.is_return_address() {
                NodeKind::Return
            } else {
                NodeKind::Instruction
            },
            module: module.map(|module| module.id),
            address: module.map_or(0, |module| address.address().wrapping_sub(module.bias)),
        }
    }

    pub fn of_return_address(address: u64, log: &mut Log) -> Self {
        FrameAddress::from_return_address(address).map_or(Self::TRUNCATED, |address| {
            Self::new(address, modules::find(address.address_for_lookup(), log))
        })
    }
}

/// Where a walk starts.
#[derive(Clone, Copy)]
pub enum Origin {
    Call(Registers),
    Interrupted(Registers),
}

pub struct Walker {
    stack: Stack,
    memo: Memo,
    /// Whether the last walk stayed on the thread's own stack, all the way to its root.
    pub was_on_own_stack: bool,
    /// Whether the last walk began in a hook, which may have been half-way through changing the
    /// holds.
    pub was_in_hook: bool,
    cache: arch::UnwindCache<Compact>,
    /// Has no modules, so it follows frame pointers: the only hope in generated code.
    fallback: Unwinder,
    frames: Vec<Frame>,
}

impl Walker {
    pub fn new() -> Self {
        Self {
            stack: Stack::UNKNOWN,
            memo: Memo::new(),
            was_on_own_stack: false,
            was_in_hook: false,
            cache: arch::UnwindCache::new_in(),
            fallback: Unwinder::new(),
            frames: Vec::with_capacity(MAX_FRAMES + 1),
        }
    }

    pub fn stack(&self) -> Stack {
        self.stack
    }

    /// The walker now serves the thread that has this stack.
    pub fn move_to(&mut self, stack: Stack) {
        self.stack = stack;
        self.memo.clear();
    }

    /// What was [remembered](Self::remember) of a walk from `origin`, if the stack is the same.
    pub fn recall(&mut self, origin: Origin, log: &mut Log) -> Option<Id<live::Node>> {
        let Origin::Call(at) = origin else { return None };
        // SAFETY: a walk is remembered only if it stayed on `self.stack`, which is this thread's.
        let leaf = KeyRights::with_all(|| unsafe { self.memo.recall(at, log) })?;
        (self.was_on_own_stack, self.was_in_hook) = (true, false);
        Some(leaf)
    }

    /// Caches `leaf` as the result of the last walk.
    pub fn remember(&mut self, leaf: Id<live::Node>) {
        if self.was_on_own_stack {
            self.memo.finish(leaf);
        }
    }

    /// The calling thread's frames, innermost first. It needs about 12 KiB of stack.
    ///
    /// `barrier_frame` is the stack pointer of the call of an OpenMP barrier that the thread is in.
    pub fn walk(&mut self, origin: Origin, barrier_frame: u64, log: &mut Log) -> &[Frame] {
        match origin {
            Origin::Call(at) if self.stack.contains(at.sp()) => self.memo.begin(at),
            _ => self.memo.give_up(),
        }
        // Outer frames may be under a protection key that the thread has no rights to at present.
        let rights = KeyRights::ALL.install();
        let is_simple = self.follow::<false>(origin, barrier_frame, log).is_some();
        if !is_simple {
            self.memo.give_up();
        }
        // Realigned frames are recognised by a heuristic, so only a walk that has failed allows for
        // them.
        let is_whole = is_simple
            || self.frames.len() < MAX_FRAMES / 2
                && self.follow::<true>(origin, barrier_frame, log).is_some();
        rights.install();
        if !is_whole {
            // What lies beyond the last known module is likely to be a misread frame pointer.
            let last_known = self.frames.iter().rposition(|frame| frame.module.is_some());
            self.frames.truncate(last_known.unwrap_or(0) + 1);
            self.frames.push(Frame::TRUNCATED);
        }
        &self.frames
    }

    /// Returns `Some` if it reached the thread's first frame.
    fn follow<const REALIGNED: bool>(
        &mut self,
        origin: Origin,
        barrier_frame: u64,
        log: &mut Log,
    ) -> Option<()> {
        self.frames.clear();
        (self.was_on_own_stack, self.was_in_hook) = (false, false);
        let (mut registers, mut address) = match origin {
            Origin::Call(at) => (at, FrameAddress::from_return_address(at.ip())?),
            Origin::Interrupted(at) => (at, FrameAddress::from_instruction_pointer(at.ip())),
        };
        let mut reader = Reader::above(registers.sp());
        let mut module: Option<&'static Module> = None;
        // The frames so far that belong to signal handlers.
        let (mut in_handlers, mut was_signalled) = (0, false);
        // Time in a hook, and in what it calls, belongs to the line that called the hook. A hook
        // further up has called the program back, as an OpenMP barrier does to run a task.
        let (mut may_be_in_hook, mut is_in_hook) = (!address.is_return_address(), false);
        let mut left_frame_pointer = false;
        for _ in 0..MAX_FRAMES {
            if address.address() == signal_restorer() {
                registers = arch::interrupted(registers.sp(), |at| reader.read(at))?;
                address = FrameAddress::from_instruction_pointer(registers.ip());
                reader = Reader::above(registers.sp());
                (in_handlers, was_signalled) = (self.frames.len(), true);
                (may_be_in_hook, is_in_hook) = (true, false);
                continue;
            }
            let code = address.address_for_lookup();
            if !module.is_some_and(|last| last.contains(code)) {
                module = modules::find(code, log);
                self.memo.enter(code, module);
            }
            if module.is_some_and(|module| module.is_agent) || linked::code().contains(&code) {
                is_in_hook = true;
                self.was_in_hook |= self.frames.is_empty();
            } else {
                if std::mem::take(&mut is_in_hook)
                    && std::mem::take(&mut may_be_in_hook)
                    && registers.sp() != barrier_frame
                {
                    self.frames.truncate(in_handlers);
                }
                self.frames.push(Frame::new(address, module));
            }

            let unwinder = module.map_or(&self.fallback, |module| &module.unwinder);
            // A step that reads more than the first two is not one to remember.
            let (mut reads, mut count) = ([(0, 0); 3], 0);
            let mut read = |at| {
                let value = reader.read(at).ok_or(())?;
                (reads[count.min(2)], count) = ((at, value), count + 1);
                Ok(value)
            };
            let before = registers;
            self.was_on_own_stack = !was_signalled && self.stack.is_root(before.sp());
            match unwinder.unwind_frame(address, &mut registers, &mut self.cache, &mut read) {
                Ok(Some(caller)) => {
                    address = FrameAddress::from_return_address(caller)?;
                    // A realigned frame's copy of its return address can lead to the original.
                    let follows = arch::follows_frame_pointer(before, registers);
                    let is_duplicate_return =
                        left_frame_pointer && !follows && caller == before.ip();
                    (REALIGNED || !is_duplicate_return).then_some(())?;
                    left_frame_pointer = follows;
                    self.memo.step(before, registers, &reads[..count.min(3)]);
                    if REALIGNED {
                        arch::undo_realignment(before, &mut registers, |at| reader.read(at));
                    }
                }
                // The loader's entry point has no unwind information.
                _ if self.stack.is_start_of_process(before.sp()) => return Some(()),
                Ok(None) => {
                    // framehop also stops at a zero frame pointer or return address. Only a frame
                    // that declares itself the last still stops when it can read nothing.
                    let mut blind = arch::without_frame_pointer(before);
                    let again =
                        unwinder
                            .unwind_frame(address, &mut blind, &mut self.cache, &mut |_| Err(()));
                    return (again == Ok(None)).then_some(());
                }
                Err(_) => return None,
            }
        }
        None
    }
}
