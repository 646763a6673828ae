//! Calls that replace the signal mask while they wait, as `sigsuspend` and `ppoll` do.
//!
//! The signal handler sees neither that mask nor which system call it has interrupted. So the hook
//! of such a call leaves a note of it, and the handler takes the mask from the call's registers.

use std::ffi::c_long;

use super::ThreadState;
use crate::arch::{self, Caller, SignalFrame};
use crate::os;

/// glibc's frames for such a call are smaller than this, and the frame of a signal is larger.
const WRAPPER_BYTES: u64 = 768;

/// The thread's latest such call. All zeros means that there has been none.
#[derive(Clone, Copy)]
pub struct MaskedWait {
    pub(super) number: c_long,
    stack_pointer: u64,
    return_address: u64,
    first_argument: Option<u32>,
}

/// The thread is about to make the system call `number`, for `caller`.
pub fn note(caller: Caller, number: c_long, first_argument: Option<usize>) {
    let first_argument = first_argument.map(|argument| argument as u32);
    let (stack_pointer, return_address) = caller.call();
    ThreadState::get().masked_wait.set(MaskedWait {
        number,
        stack_pointer,
        return_address,
        first_argument,
    });
}

impl MaskedWait {
    /// The mask that the call was waiting under, if it has one and `frame`'s signal has ended it.
    pub(super) fn interrupted_mask(self, frame: &SignalFrame) -> Option<u64> {
        const IORING_ENTER_EXT_ARG: u64 = 8;
        let depth = self.stack_pointer.checked_sub(frame.interrupted().sp())?;
        let is_in_call = depth < WRAPPER_BYTES
            && os::read_word(arch::return_slot(self.stack_pointer)) == Some(self.return_address);
        let arguments = frame.interrupted_call(os::is_readable).filter(|_| is_in_call)?;
        // A note is never removed, so this may be a later call at the same depth.
        self.first_argument.is_none_or(|noted| noted == arguments[0] as u32).then_some(())?;
        os::read_word(match self.number {
            libc::SYS_rt_sigsuspend => arguments[0],
            libc::SYS_ppoll => arguments[3],
            // These two take a structure that starts with the pointer.
            libc::SYS_pselect6 => os::read_word(arguments[5])?,
            libc::SYS_io_uring_enter if arguments[3] & IORING_ENTER_EXT_ARG != 0 => {
                os::read_word(arguments[4])?
            }
            _ => arguments[4],
        })
    }
}
