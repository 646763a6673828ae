//! Walking the stack of a thread in another process.
//!
//! For a sleeping thread, the kernel gives its stack pointer and address, but not its frame pointer. If a function's unwind
//! rule needs that register and no callee has saved it, the walk must find the function's frame:
//!
//! 1. The function's prologue says how far above the stack pointer the frame is, at the least.
//! 2. A place there or higher is a candidate if it holds a return address that follows a call.
//!    Higher up, that call must also be able to lead to this function.
//! 3. The first candidate from which the walk reaches the thread's first frame is taken. Space from `alloca` still has
//!    the frames of earlier calls, so an indirect call that is not at a known place comes after any direct one, and is refused if the
//!    walk from it meets this function again.
//!
//! Failing that the stack is truncated. Code that has no unwind tables at all, such as musl's, is followed to its return.

use std::rc::Rc;

use framehop::{FrameAddress, Unwinder as _};
use lockprof_profile::live::{Log, NodeKind};

use crate::arch::{self, Callee, Epilogue, Registers};
use crate::memory::BlockReader;
use crate::modules::Modules;
use crate::process::{AddressSpace, Loaded};
use crate::tables::Frame;
use crate::task::{Asleep, Task};

/// A deeper stack keeps its innermost frames.
const MAX_FRAMES: usize = 1024;
/// Stands for the frame pointer while that is not known. No address is near it.
const UNKNOWN: u64 = 0x5555 << 48;
/// How far above its least possible place a frame is looked for, and how many candidates are tried.
const SCAN_BYTES: u64 = 128 << 10;
const MAX_CANDIDATES: usize = 8;

#[derive(Default)]
pub struct Unwinder {
    pub modules: Modules,
    cache: arch::Cache,
    /// Has no modules, so it follows frame pointers, which is all that generated code offers.
    fallback: arch::Unwinder<Rc<[u8]>>,
}

struct Walk<'a, 'l> {
    unwinder: &'a mut Unwinder,
    space: &'a mut AddressSpace,
    task: &'a Task,
    log: &'a mut Log<'l>,
    stack: BlockReader<'a>,
    frames: Vec<Frame>,
}

impl Unwinder {
    /// The stack of a sleeping thread.
    pub fn walk(
        &mut self,
        space: &mut AddressSpace,
        task: &Task,
        at: Asleep,
        log: &mut Log,
    ) -> Vec<Frame> {
        let (memory, registers) =
            (space.memory.clone(), Registers::new(at.address, at.stack_pointer, UNKNOWN));
        self.walk_from(space, task, (registers, BlockReader::new(&memory)), at.call.is_some(), log)
    }

    /// The frames, innermost first. If the address `is_after` the instruction of interest, it may be on another line.
    pub fn walk_from(
        &mut self,
        space: &mut AddressSpace,
        task: &Task,
        (registers, stack): (Registers, BlockReader),
        is_after: bool,
        log: &mut Log,
    ) -> Vec<Frame> {
        let mut walk = Walk { unwinder: self, space, task, log, stack, frames: Vec::new() };
        if walk.follow(registers, false).is_none() {
            // What lies beyond the last known module is likely to be a misread frame pointer.
            let known = walk.frames.iter().rposition(|frame| frame.module.is_some());
            walk.frames.truncate(known.map_or(0, |last| last + 1));
            walk.frames.push(Frame::TRUNCATED);
        }
        if let Some(leaf) =
            walk.frames.first_mut().filter(|leaf| is_after && leaf.kind == NodeKind::Instruction)
        {
            leaf.address = leaf.address.saturating_sub(1);
        }
        walk.frames
    }
}

impl Walk<'_, '_> {
    fn known_module(&mut self, address: u64) -> Option<Loaded> {
        let is_mapped = self.space.has_file_at(address);
        is_mapped.then(|| {
            self.space.find(address, self.task.tid, &mut self.unwinder.modules, self.log)
        })?
    }

    fn module(&mut self, address: u64) -> Option<Loaded> {
        self.space.module(address, self.task, &mut self.unwinder.modules, self.log)
    }

    /// Returns `Some` if it reached the thread's first frame.
    fn follow(&mut self, mut registers: Registers, mut is_return: bool) -> Option<()> {
        let mut has_had_tables = false;
        while self.frames.len() < MAX_FRAMES {
            let loaded = self.module(registers.ip().checked_sub(is_return.into())?);
            if is_return
                && loaded
                    .as_ref()
                    .is_some_and(|loaded| self.is_signal_return(loaded, registers.ip()))
            {
                registers = arch::interrupted(registers.sp(), |at| self.stack.word(at))?;
                is_return = false;
                continue;
            }
            let address = loaded.as_ref().map_or(0, |(_, bias)| registers.ip().wrapping_sub(*bias));
            if !loaded.as_ref().is_some_and(|(module, _)| module.is_agent) {
                let kind = if is_return { NodeKind::Return } else { NodeKind::Instruction };
                self.frames.push(Frame {
                    kind,
                    module: loaded.as_ref().map(|(module, _)| module.id),
                    address,
                    in_process: registers.ip(),
                });
            }
            let epilogues = loaded
                .as_ref()
                .and_then(|loaded| self.epilogues(loaded, registers.ip(), is_return));
            if let Some(epilogues) = epilogues {
                if let Some(caller) = epilogues.iter().find_map(|&one| self.leave(one, registers)) {
                    (registers, is_return) = (caller, true);
                    continue;
                }
                // The function that starts a thread never returns.
                if has_had_tables {
                    return Some(());
                }
            } else {
                has_had_tables |= loaded.is_some();
            }
            match self.step(loaded.as_ref(), registers, is_return, true) {
                Ok(Some(caller)) if caller.sp() > registers.sp() => {
                    (registers, is_return) = (caller, true)
                }
                // framehop also stops at a zero frame pointer or return address. Only a frame that
                // declares itself the last still stops when it can read nothing.
                Ok(None) => {
                    let blind = Registers::new(registers.ip(), registers.sp(), 1);
                    return matches!(self.step(loaded.as_ref(), blind, is_return, false), Ok(None))
                        .then_some(());
                }
                Err(()) if arch::frame_pointer(registers) == UNKNOWN => {
                    return self.find_frame(&loaded?, registers, is_return);
                }
                _ => return None,
            }
        }
        None
    }

    /// How the code at `address` may return, if it has no unwind table and needs no frame pointer.
    fn epilogues(
        &self,
        (module, bias): &Loaded,
        address: u64,
        is_return: bool,
    ) -> Option<Rc<[Epilogue]>> {
        let own = address.wrapping_sub(*bias);
        let find = || {
            module.function_start(own.wrapping_sub(is_return.into())).is_none().then_some(())?;
            let mut code = BlockReader::new(&self.space.memory);
            arch::epilogues(address, |at| code.bytes(at)).map(Rc::from)
        };
        module.epilogues.borrow_mut().entry((own, is_return)).or_insert_with(find).clone()
    }

    /// The registers after `epilogue`, if it returns to just after a call.
    fn leave(&mut self, epilogue: Epilogue, at: Registers) -> Option<Registers> {
        let slot = at.sp().checked_add(epilogue.return_address)?;
        let address = self.stack.word(slot)?;
        let caller = self.module(address)?;
        (self.call_before(&caller, address).is_some() || self.is_signal_return(&caller, address))
            .then_some(())?;
        let saved = epilogue.frame_pointer.and_then(|offset| self.stack.word(at.sp() + offset));
        Some(Registers::new(address, slot + 8, saved.unwrap_or(arch::frame_pointer(at))))
    }

    /// The caller's registers, or `None` if there is no caller.
    fn step(
        &mut self,
        loaded: Option<&Loaded>,
        at: Registers,
        is_return: bool,
        may_read: bool,
    ) -> Result<Option<Registers>, ()> {
        let Unwinder { cache, fallback, .. } = &mut *self.unwinder;
        let (unwinder, bias) =
            loaded.map_or((&*fallback, 0), |(module, bias)| (&module.unwinder, *bias));
        let address = match is_return {
            true => FrameAddress::from_return_address(at.ip().wrapping_sub(bias)).ok_or(())?,
            false => FrameAddress::from_instruction_pointer(at.ip().wrapping_sub(bias)),
        };
        let (mut after, mut read) =
            (at, |at| may_read.then(|| self.stack.word(at)).flatten().ok_or(()));
        let caller = unwinder.unwind_frame(address, &mut after, cache, &mut read).map_err(drop)?;
        Ok(caller.map(|ip| Registers::new(ip, after.sp(), arch::frame_pointer(after))))
    }

    /// The call that would return to `address`.
    fn call_before(&self, (module, bias): &Loaded, address: u64) -> Option<Callee> {
        let (memory, own) = (&self.space.memory, address.wrapping_sub(*bias));
        *module.calls.borrow_mut().entry(own).or_insert_with(|| {
            let bytes = memory.bytes(address.checked_sub(arch::CALL_BYTES)?, arch::CALL_BYTES);
            match arch::call_before(&bytes, own.max(arch::CALL_BYTES))? {
                Callee::At(to) if arch::is_stub(&memory.bytes(to.wrapping_add(*bias), 16)) => {
                    Some(Callee::Unknown)
                }
                callee => Some(callee),
            }
        })
    }

    fn is_signal_return(&self, loaded: &Loaded, address: u64) -> bool {
        self.call_before(loaded, address).is_none()
            && self.space.memory.bytes(address, arch::SIGNAL_RETURN.len() as u64)
                == arch::SIGNAL_RETURN
    }

    /// Finds the frame of the function at `at`, and follows the stack from there.
    fn find_frame(
        &mut self,
        (module, bias): &Loaded,
        at: Registers,
        is_return: bool,
    ) -> Option<()> {
        let own = at.ip().wrapping_sub(*bias) - u64::from(is_return);
        let start = module.function_start(own)?;
        let (size, has_alloca) = *module.frame_sizes.borrow_mut().entry(own).or_insert_with(|| {
            let code = self
                .space
                .memory
                .bytes(start.wrapping_add(*bias), (own - start).min(arch::PROLOGUE_BYTES));
            (arch::frame_size(&code), arch::has_alloca(&code))
        });
        let (least, start) = (at.sp().checked_add(size.unwrap_or(0))?, start.wrapping_add(*bias));
        let (mut doubtful, mut tried) = (Vec::new(), 0);
        for frame in (least..least.saturating_add(SCAN_BYTES)).step_by(8) {
            let Some((saved, returns_to)) =
                self.stack.word(frame).zip(self.stack.word(frame + arch::RETURN_OFFSET))
            else {
                break;
            };
            let Some(caller) = self.known_module(returns_to) else { continue };
            // At its exact place the function may have been reached by a tail call, or by a signal.
            let is_exact = size.is_some() && !has_alloca && frame == least;
            let callee = self.call_before(&caller, returns_to);
            let is_candidate = match callee {
                Some(Callee::At(to)) => is_exact || to.wrapping_add(caller.1) == start,
                Some(Callee::Unknown) => size.is_some(),
                None => {
                    size.is_some() && frame == least && self.is_signal_return(&caller, returns_to)
                }
            };
            let registers = Registers::new(returns_to, frame + arch::RETURN_OFFSET + 8, saved);
            if is_candidate && callee == Some(Callee::Unknown) && !is_exact {
                doubtful.extend((doubtful.len() < MAX_CANDIDATES).then_some(registers));
            } else if is_candidate {
                if self.try_caller(registers, None) {
                    return Some(());
                }
                tried += 1;
                (tried < MAX_CANDIDATES).then_some(())?;
            }
        }
        doubtful.into_iter().any(|registers| self.try_caller(registers, Some(start))).then_some(())
    }

    /// Adds the frames from `caller` on, if they reach the thread's first and none is of the function at `avoided`.
    fn try_caller(&mut self, caller: Registers, avoided: Option<u64>) -> bool {
        let depth = self.frames.len();
        let is_whole = self.follow(caller, true).is_some()
            && (avoided.is_none()
                || (depth..self.frames.len()).all(|index| {
                    let address = self.frames[index].in_process.wrapping_sub(1);
                    let start = |(module, bias): Loaded| {
                        Some(module.function_start(address.wrapping_sub(bias))?.wrapping_add(bias))
                    };
                    self.known_module(address).and_then(start) != avoided
                }));
        if !is_whole {
            self.frames.truncate(depth);
        }
        is_whole
    }
}
