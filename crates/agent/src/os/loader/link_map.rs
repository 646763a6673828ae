//! The loader's list of modules, which is in the order in which it searches them for symbols.

use std::ffi::{CStr, c_char};
use std::sync::atomic::{AtomicPtr, Ordering};

use super::{Dynamic, Image};
use crate::arch::{self, SMALLEST_PAGE_BYTES};
use crate::os::{self, linked};

/// The executable's entry. Relaxed: every thread would find the same one.
static FIRST: AtomicPtr<LinkMap> = AtomicPtr::new(std::ptr::null_mut());

/// The public start of glibc's `struct link_map`.
#[repr(C)]
pub struct LinkMap {
    pub bias: u64,
    name: *const c_char,
    pub dynamic_section: u64,
    next: *const LinkMap,
}

/// The start of glibc's `struct r_debug`.
#[repr(C)]
struct DebuggerInterface {
    _version: i32,
    first: *mut LinkMap,
}

impl LinkMap {
    /// The entries of the modules that the program started with never change. Later ones can be
    /// freed by another thread, so a search should end before it reaches them.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        if FIRST.load(Ordering::Relaxed).is_null() && !linked::is_linked() {
            let first = |interface: u64| {
                // SAFETY: it is null or the loader's structure.
                let interface = unsafe { (interface as *const DebuggerInterface).as_ref() }?;
                Some(interface.first).filter(|first| !first.is_null())
            };
            // The import is null until the agent is relocated. If the executable has a copy
            // relocation for the structure, the copy is empty until the executable is relocated.
            let found = first(weak_import!("_r_debug") as u64)
                .or_else(|| first(executable_from_stack()?.dynamic()?.debugger_interface()?));
            FIRST.store(found.unwrap_or_default(), Ordering::Relaxed);
        }
        // SAFETY: the loader's links are null or point to entries.
        let follow = |link: *const Self| unsafe { link.as_ref() };
        std::iter::successors(follow(FIRST.load(Ordering::Relaxed)), move |one| follow(one.next))
    }

    /// The agent's own entry, and those after it.
    pub fn from_agent() -> impl Iterator<Item = &'static Self> {
        Self::all().skip_while(|module| module.bias != arch::own_header())
    }

    /// The path by which it was loaded, which is empty for the executable.
    pub fn name(&self) -> &CStr {
        // SAFETY: the loader's names end in a zero.
        unsafe { CStr::from_ptr(self.name) }
    }

    pub fn dynamic(&self) -> Option<Dynamic> {
        // SAFETY: the loader has filled these in.
        (self.dynamic_section != 0)
            .then(|| unsafe { Dynamic::new(self.dynamic_section, self.bias) })
    }

    /// `None` for the rare library that is not linked to start at address zero.
    pub fn image(&self) -> Option<Image> {
        // SAFETY: the page is readable, and stays so if it is this module's.
        let image = os::is_readable(self.bias).then(|| unsafe { Image::at(self.bias, self.bias) });
        image?.filter(|image| image.extent().is_some_and(|all| all.contains(&self.dynamic_section)))
    }
}

/// Finds the executable's headers in the auxiliary vector. While the loader starts a program, that
/// vector lies further up the current stack.
fn executable_from_stack() -> Option<Image> {
    let start = arch::stack_pointer();
    let words = (start..).step_by(8).take_while(|&at| {
        let end = at + 5 * 8;
        end % SMALLEST_PAGE_BYTES as u64 != 0 || os::is_readable(end)
    });
    // SAFETY: the stack's pages have been found readable this far.
    let mut entries = words.map(|at| unsafe { (at as *const [u64; 6]).read_volatile() });
    entries.find_map(|entry| match entry {
        // SAFETY: the kernel or the loader has described the executable's headers.
        [libc::AT_PHDR, first, libc::AT_PHENT, 56, libc::AT_PHNUM, count] => unsafe {
            Some(Image::of_headers(first, count as usize))
        },
        _ => None,
    })
}

/// False for a program that uses the loader only to relocate itself, as Go programs without cgo do.
pub fn program_needs_libraries() -> bool {
    let program = LinkMap::all().next().and_then(LinkMap::dynamic);
    program.is_none_or(|program| program.needed_libraries().next().is_some())
}
