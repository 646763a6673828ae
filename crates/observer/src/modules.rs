//! The executables and libraries of the observed processes, and their unwind tables.
//!
//! The tables are copied from a process's memory, so they are those of the code that is running
//! whatever has become of its file. Processes that map the same file share one copy.

use std::cell::RefCell;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;

use framehop::{ExplicitModuleSectionInfo, Unwinder as _};
use gimli::{BaseAddresses, EhFrame, EhFrameHdr, LittleEndian, Pointer, UnwindSection};
use lockprof_profile::live::{self, Id, Log};
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};
use procfs::process::MemoryMap;
use rustc_hash::FxHashMap;

use crate::arch;
use crate::memory::Memory;

/// Enough for a file's header and program headers.
const HEADER_BYTES: u64 = 4096;
/// A larger table is taken to be corrupt.
const MAX_TABLE_BYTES: u64 = 256 << 20;
const DELETED: &[u8] = b" (deleted)";

/// A table, and its address as the module's file gives it.
type Section = (u64, Rc<[u8]>);

/// Addresses here are those of the module's file.
pub struct Module {
    pub id: Id<live::Module>,
    pub is_agent: bool,
    pub extent: Range<u64>,
    pub unwinder: arch::Unwinder<Rc<[u8]>>,
    /// `.eh_frame_hdr` and `.eh_frame`.
    tables: Option<[Section; 2]>,
    /// What has been decoded at each address so far.
    pub calls: RefCell<FxHashMap<u64, Option<arch::Callee>>>,
    pub frame_sizes: RefCell<FxHashMap<u64, (Option<u64>, bool)>>,
}

impl Module {
    /// Where the function that holds `address` starts.
    pub fn function_start(&self, address: u64) -> Option<u64> {
        let [(index_at, index), (frames_at, frames)] = self.tables.as_ref()?;
        let bases = BaseAddresses::default().set_eh_frame_hdr(*index_at).set_eh_frame(*frames_at);
        let index = EhFrameHdr::new(index, LittleEndian).parse(&bases, 8).ok()?;
        let frames = EhFrame::new(frames, LittleEndian);
        let entry =
            index.table()?.fde_for_address(&frames, &bases, address, EhFrame::cie_from_offset);
        Some(entry.ok()?.initial_address())
    }
}

/// A file's inode, size and modification time.
type Stamp = (u64, u64, i64, i64);

/// By build id and stamp.
#[derive(Default)]
pub struct Modules(FxHashMap<(Vec<u8>, Option<Stamp>, u64), Rc<Module>>);

impl Modules {
    /// The module whose file's start is mapped at `map`, and its load bias.
    pub fn load(
        &mut self,
        pid: u32,
        memory: &Memory,
        (map, path): (&MemoryMap, &Path),
        log: &mut Log,
    ) -> Option<(Rc<Module>, u64)> {
        let (head, endian) = (memory.bytes(map.address.0, HEADER_BYTES), object::LittleEndian);
        let segments = FileHeader64::parse(&*head).ok()?.program_headers(endian, &*head).ok()?;
        let of_kind = |kind| segments.iter().filter(move |one| one.p_type(endian) == kind);
        let range = |one: &elf::ProgramHeader64<_>| {
            one.p_vaddr(endian)..one.p_vaddr(endian).saturating_add(one.p_memsz(endian))
        };
        let first = of_kind(elf::PT_LOAD).next()?;
        let start = first.p_vaddr(endian).checked_sub(first.p_offset(endian))?;
        let extent = start..of_kind(elf::PT_LOAD).map(|one| range(one).end).max()?;
        let bias = map.address.0.wrapping_sub(start);
        let read = |at: Range<u64>| {
            memory.bytes(bias.wrapping_add(at.start), (at.end - at.start).min(MAX_TABLE_BYTES))
        };

        let build_id = of_kind(elf::PT_NOTE).find_map(|segment| {
            let bytes = read(range(segment));
            let mut notes =
                NoteIterator::<FileHeader64<_>>::new(endian, segment.p_align(endian), &bytes)
                    .ok()?;
            let mut notes = std::iter::from_fn(|| notes.next().ok()?);
            let note = notes.find(|note| {
                note.name() == b"GNU" && note.n_type(endian) == elf::NT_GNU_BUILD_ID
            })?;
            Some(note.desc().to_vec())
        });
        let key = (build_id.unwrap_or_default(), stamp(pid, map, path), map.inode);
        if let Some(known) = self.0.get(&key) {
            return Some((known.clone(), bias));
        }

        let tables = of_kind(elf::PT_GNU_EH_FRAME).next().map(range).and_then(|at| {
            let (index, bases) =
                (read(at.clone()), BaseAddresses::default().set_eh_frame_hdr(at.start));
            let parsed = EhFrameHdr::new(&index, LittleEndian).parse(&bases, 8).ok()?;
            let Pointer::Direct(frames_at) = parsed.eh_frame_ptr() else { return None };
            let segment = of_kind(elf::PT_LOAD).map(range).find(|all| all.contains(&frames_at))?;
            let last = parsed
                .table()?
                .iter(&bases)
                .filter_map(|entry| entry.ok()?.1.direct().ok())
                .max()?;
            // The table's length is not recorded, and its segment may hold much else after it.
            let length = u32::from_le_bytes(*read(last..last.checked_add(4)?).first_chunk()?);
            let end = last.saturating_add(4 + u64::from(length)).clamp(frames_at, segment.end);
            Some([(at.start, index.into()), (frames_at, read(frames_at..end).into())])
        });
        let path = path.as_os_str().as_bytes();
        let path = path.strip_suffix(DELETED).unwrap_or(path);
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let module = Rc::new(Module {
            id: write_records(&key.0, path, key.1, log)?,
            is_agent: name.starts_with(b"lockprof-agent-"),
            unwinder: unwinder(&extent, tables.clone()),
            extent,
            tables,
            calls: RefCell::default(),
            frame_sizes: RefCell::default(),
        });
        self.0.insert(key, module.clone());
        Some((module, bias))
    }
}

/// That of the very file which is mapped, if any path still leads to it.
fn stamp(pid: u32, map: &MemoryMap, path: &Path) -> Option<Stamp> {
    let (process, (start, end)) = (Path::new("/proc").join(pid.to_string()), map.address);
    let ways = [
        process.join("root").join(path.strip_prefix("/").ok()?),
        process.join("exe"),
        process.join(format!("map_files/{start:x}-{end:x}")),
    ];
    let file =
        ways.iter().filter_map(|way| way.metadata().ok()).find(|file| file.ino() == map.inode)?;
    Some((file.ino(), file.size(), file.mtime(), file.mtime_nsec()))
}

fn unwinder(extent: &Range<u64>, tables: Option<[Section; 2]>) -> arch::Unwinder<Rc<[u8]>> {
    let mut unwinder = arch::Unwinder::new();
    if let Some([index, frames]) = tables {
        let range = |(start, bytes): &Section| Some(*start..start + bytes.len() as u64);
        let sections = ExplicitModuleSectionInfo {
            base_svma: extent.start,
            eh_frame_hdr_svma: range(&index),
            eh_frame_svma: range(&frames),
            eh_frame_hdr: Some(index.1),
            eh_frame: Some(frames.1),
            ..Default::default()
        };
        unwinder.add_module(framehop::Module::new(
            String::new(),
            extent.clone(),
            extent.start,
            sections,
        ));
    }
    unwinder
}

fn write_records(
    build_id: &[u8],
    path: &[u8],
    stamp: Option<Stamp>,
    log: &mut Log,
) -> Option<Id<live::Module>> {
    let (inode, size, modified, modified_ns) = stamp.unwrap_or_default();
    let module = log.push_with(&[build_id, path], |new: &live::Module| {
        new.build_id_length.set(build_id.len() as u64);
        new.size.set(size);
        new.modified.set(modified as u64);
        new.by_observer.set(1);
    })?;
    stamp.and_then(|_| {
        log.push(|new: &live::ModuleFile| {
            new.module.set_id(module.id);
            new.inode.set(inode);
            new.modified_ns.set(modified_ns as u64);
        })
    });
    Some(module.id)
}
