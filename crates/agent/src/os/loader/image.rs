//! What the program headers of a loaded module say.

use std::ops::Range;

use gimli::{BaseAddresses, EhFrameHdr, LittleEndian, Pointer};
use libc::{Elf64_Ehdr, Elf64_Phdr};

use super::Dynamic;
use crate::arch::SMALLEST_PAGE_BYTES;
use crate::os::{self, syscall};

/// A loaded module. The slices that it gives last only until the module is unloaded.
#[derive(Clone, Copy)]
pub struct Image {
    bias: u64,
    headers: &'static [Elf64_Phdr],
}

impl Image {
    pub fn of_executable(bias: u64) -> Self {
        // SAFETY: the auxiliary vector locates the executable's headers, which stay mapped.
        let headers = unsafe {
            let first = libc::getauxval(libc::AT_PHDR) as *const Elf64_Phdr;
            std::slice::from_raw_parts(first, libc::getauxval(libc::AT_PHNUM) as usize)
        };
        Self { bias, headers }
    }

    /// # Safety
    /// There are `count` program headers at `first`, those of the executable.
    pub(super) unsafe fn of_headers(first: u64, count: usize) -> Self {
        // SAFETY: the caller's promise.
        let headers = unsafe { std::slice::from_raw_parts(first as *const Elf64_Phdr, count) };
        let own = headers.iter().find(|header| header.p_type == libc::PT_PHDR);
        Self { bias: own.map_or(0, |own| first.wrapping_sub(own.p_vaddr)), headers }
    }

    /// # Safety
    /// The module stays loaded while the result is in use.
    pub unsafe fn described(module: &libc::dl_phdr_info) -> Self {
        // SAFETY: the loader says where the headers are.
        let headers =
            unsafe { std::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into()) };
        Self { bias: module.dlpi_addr, headers }
    }

    /// # Safety
    /// The page at `start` is readable while the result is in use.
    pub unsafe fn at(start: u64, bias: u64) -> Option<Self> {
        // SAFETY: the caller's promise; any bytes are a valid header.
        let header = unsafe { &*(start as *const Elf64_Ehdr) };
        let count = usize::from(header.e_phnum);
        let end = header.e_phoff.saturating_add((count * size_of::<Elf64_Phdr>()) as u64);
        let usable = header.e_ident.starts_with(b"\x7fELF")
            && header.e_phoff.is_multiple_of(8)
            && end <= SMALLEST_PAGE_BYTES as u64;
        // SAFETY: the headers are aligned and lie within that page.
        usable.then(|| unsafe {
            let first = (start + header.e_phoff) as *const Elf64_Phdr;
            Self { bias, headers: std::slice::from_raw_parts(first, count) }
        })
    }

    fn segments(self, kind: u32) -> impl Iterator<Item = (Range<u64>, &'static Elf64_Phdr)> {
        self.headers.iter().filter(move |header| header.p_type == kind).map(move |header| {
            let start = self.bias.wrapping_add(header.p_vaddr);
            (start..start + header.p_memsz, header)
        })
    }

    pub fn loaded(self) -> impl Iterator<Item = Range<u64>> {
        self.segments(libc::PT_LOAD).map(|(range, _)| range)
    }

    /// From the start of the first loaded segment to the end of the last.
    pub fn extent(self) -> Option<Range<u64>> {
        self.loaded().reduce(|all, next| all.start.min(next.start)..all.end.max(next.end))
    }

    /// The bytes from `address` to the end of its readable segment.
    pub fn bytes_from(self, address: u64) -> Option<&'static [u8]> {
        let (segment, _) = self
            .segments(libc::PT_LOAD)
            .find(|(range, header)| range.contains(&address) && header.p_flags & libc::PF_R != 0)?;
        // SAFETY: the loader mapped this segment readable.
        Some(unsafe { std::slice::from_raw_parts(address as _, (segment.end - address) as usize) })
    }

    fn contents(self, range: Range<u64>) -> Option<&'static [u8]> {
        self.bytes_from(range.start)?.get(..(range.end - range.start) as usize)
    }

    pub fn dynamic(self) -> Option<Dynamic> {
        let (section, _) = self.segments(libc::PT_DYNAMIC).next()?;
        // SAFETY: the module is loaded.
        Some(unsafe { Dynamic::new(section.start, self.bias) })
    }

    /// Runs `work` with the first segment writable. In the agent, that segment holds the symbol
    /// tables.
    pub(super) fn with_writable_tables(self, work: impl FnOnce()) -> Option<()> {
        let (range, header) = self.segments(libc::PT_LOAD).next()?;
        (header.p_flags == libc::PF_R).then(|| with_writable(range, work))?
    }

    /// Stores `value` at a `place` in the module's data, even one that the loader has
    /// write-protected.
    ///
    /// # Safety
    /// The module has been relocated, and no other thread is running.
    pub(super) unsafe fn overwrite(self, place: *mut u64, value: u64) -> Option<()> {
        let (at, page) = (place as u64, os::page_of(place as u64));
        let mut loaded = self.segments(libc::PT_LOAD);
        loaded.find(|(range, header)| range.contains(&at) && header.p_flags & libc::PF_W != 0)?;
        // SAFETY: the caller's promise.
        let write = || unsafe { place.write_volatile(value) };
        // The loader protects whole pages only.
        let mut protected = self.segments(libc::PT_GNU_RELRO);
        if protected
            .any(|(range, _)| (os::page_of(range.start)..os::page_of(range.end)).contains(&page))
        {
            return with_writable(page..page + 1, write);
        }
        write();
        Some(())
    }

    /// `.eh_frame_hdr` and `.eh_frame`.
    pub fn unwind_tables(self) -> Option<(&'static [u8], &'static [u8])> {
        let index = self.contents(self.segments(libc::PT_GNU_EH_FRAME).next()?.0)?;
        let bases = BaseAddresses::default().set_eh_frame_hdr(index.as_ptr() as u64);
        match EhFrameHdr::new(index, LittleEndian).parse(&bases, 8).ok()?.eh_frame_ptr() {
            Pointer::Direct(address) => Some((index, self.bytes_from(address)?)),
            Pointer::Indirect(_) => None,
        }
    }

    pub fn build_id(self) -> Option<&'static [u8]> {
        const NT_GNU_BUILD_ID: usize = 3;
        self.segments(libc::PT_NOTE).find_map(|(range, header)| {
            let align = if header.p_align == 8 { 8 } else { 4 };
            let mut notes = self.contents(range)?;
            loop {
                let field =
                    |at| Some(u32::from_ne_bytes(*notes.get(at..)?.first_chunk()?) as usize);
                let (name_bytes, value_bytes, kind) = (field(0)?, field(4)?, field(8)?);
                let value = (12 + name_bytes).next_multiple_of(align);
                if kind == NT_GNU_BUILD_ID && notes.get(12..12 + name_bytes)? == b"GNU\0" {
                    return notes.get(value..value + value_bytes);
                }
                notes = notes.get((value + value_bytes).next_multiple_of(align)..)?;
            }
        })
    }
}

/// Runs `work` with these read-only pages writable, unless the system forbids that.
fn with_writable(pages: Range<u64>, work: impl FnOnce()) -> Option<()> {
    // SAFETY: the pages stay readable throughout, and end as they began.
    let protect =
        |rights| unsafe { syscall!(SYS_mprotect, pages.start, pages.end - pages.start, rights) };
    protect(libc::PROT_READ | libc::PROT_WRITE).ok()?;
    work();
    protect(libc::PROT_READ).ok().map(drop)
}
