//! Unloading a library, after which another file may be loaded at its address.

use std::ffi::{c_int, c_void};

use crate::{real, unwind};

hook! {
    fn dlclose(handle: *mut c_void) -> c_int {
        // Another thread may load a library before this one is back from the call.
        unwind::note_unloading();
        // SAFETY: the program's own call.
        let status = unsafe { real::dlclose(handle) };
        unwind::note_unloading();
        status
    }
}
