//! Telling the analysis what the agent has left alone, so that every report can warn of it.

use std::ffi::{CStr, c_char};
use std::sync::atomic::{AtomicU32, Ordering};

use lockprof_profile::live::{Gap, GapKind, Log};

use super::session;

/// One bit for each kind that this process has reported. Relaxed: it only limits repeats.
static REPORTED: AtomicU32 = AtomicU32::new(0);

/// The last part of the name by which the program was started.
pub fn program_name() -> &'static [u8] {
    unsafe extern "C" {
        static program_invocation_short_name: *const c_char;
    }
    // SAFETY: glibc points this at a string before any constructor runs.
    let name = unsafe { program_invocation_short_name.as_ref().map(|at| CStr::from_ptr(at)) };
    name.map_or(&[], CStr::to_bytes)
}

/// Appends a [`Gap`] record. The parts of `subject` are joined to make its bytes.
pub fn note(mut log: Log, kind: GapKind, subject: &[&[u8]]) {
    log.push_with(subject, |new: &Gap| kind.store(&new.kind));
}

/// Appends a [`Gap`] record with the program's name, once for each kind. It uses no thread-local
/// storage.
#[cold]
pub fn note_in_program(kind: GapKind) {
    let bit = 1 << kind as u32;
    let is_new = |_: &_| REPORTED.fetch_or(bit, Ordering::Relaxed) & bit == 0;
    if let Some(session) = session::current().filter(is_new) {
        note(session.log(), kind, &[session.name]);
    }
}
