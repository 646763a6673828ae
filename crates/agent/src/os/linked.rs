//! The agent as part of a static program, where the linker's `--wrap` does the loader's job.
//!
//! The command's build script makes that object from the same code as the library. It renames the
//! hooks, and gathers the code into the section `lockprof_text`.

use std::ops::Range;

use lockprof_profile::live::Header;

/// An ELF note, by which the recorder process recognises a static program that has the agent.
#[repr(C, packed(4))]
pub struct Note {
    name_bytes: u32,
    value_bytes: u32,
    kind: u32,
    name: [u8; 12],
    live_magic: u64,
}

impl Note {
    pub const NAME: &[u8; 12] = b"lockprof\0\0\0\0";
    pub const LIVE_MAGIC: u64 = Header::MAGIC;
}

#[used]
#[cfg_attr(preload, unsafe(link_section = ".note.lockprof"))]
static NOTE: Note = Note {
    name_bytes: 9,
    value_bytes: 8,
    kind: 1,
    name: *Note::NAME,
    live_magic: Note::LIVE_MAGIC,
};

/// The agent's code in a static program. Empty if the agent is a shared library.
pub fn code() -> Range<u64> {
    weak_address!("__start_lockprof_text") as u64..weak_address!("__stop_lockprof_text") as u64
}

pub fn is_linked() -> bool {
    !code().is_empty()
}

/// Whether this copy was linked into a dynamic program, which gets the preloaded one as well.
pub fn is_duplicate() -> bool {
    // SAFETY: always safe to call.
    is_linked() && unsafe { libc::getauxval(libc::AT_BASE) } != 0
}
