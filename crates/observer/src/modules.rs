//! The executables and libraries of the observed processes, and their unwind tables.
//!
//! The tables are copied from a process's memory, so they are those of the code that is running
//! whatever has become of its file. Processes that map the same file share one copy.

use std::cell::RefCell;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use lockprof_profile::live::{self, Id, Log};
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};
use procfs::process::MemoryMap;
use rustc_hash::FxHashMap;

use crate::arch;
use crate::memory::Memory;
use crate::unwind_tables::UnwindTables;

/// Enough for a file's header and program headers.
const HEADER_BYTES: u64 = 4096;
/// A larger table is taken to be corrupt.
const MAX_TABLE_BYTES: u64 = 256 << 20;
const DELETED: &[u8] = b" (deleted)";

/// Addresses here are those of the module's file.
pub struct Module {
    pub id: Id<live::Module>,
    pub is_agent: bool,
    pub extent: Range<u64>,
    pub unwinder: arch::Unwinder<Rc<[u8]>>,
    tables: Option<UnwindTables>,
    /// What has been decoded at each address so far.
    pub calls: RefCell<FxHashMap<u64, Option<arch::Callee>>>,
    pub frame_sizes: RefCell<FxHashMap<u64, (Option<u64>, bool)>>,
    pub epilogues: RefCell<FxHashMap<(u64, bool), Epilogues>>,
}

/// `None` for code that has unwind tables, or that needs its frame pointer.
type Epilogues = Option<Rc<[arch::Epilogue]>>;

impl Module {
    /// Where the function that holds `address` starts.
    pub fn function_start(&self, address: u64) -> Option<u64> {
        self.tables.as_ref()?.function_start(address)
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
        tid: u32,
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
        let file = find_file(tid, map, path);
        let key = (build_id.unwrap_or_default(), file.as_ref().map(|&(_, stamp)| stamp), map.inode);
        if let Some(known) = self.0.get(&key) {
            return Some((known.clone(), bias));
        }

        let tables = match of_kind(elf::PT_GNU_EH_FRAME).next().map(range) {
            Some(at) => UnwindTables::indexed(at, of_kind(elf::PT_LOAD).map(range), read),
            None => file.and_then(|(way, _)| UnwindTables::unindexed(&way, read)),
        };
        let path = path.as_os_str().as_bytes();
        let path = path.strip_suffix(DELETED).unwrap_or(path);
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let module = Rc::new(Module {
            id: write_records(&key.0, path, key.1, log)?,
            is_agent: name.starts_with(b"lockprof-agent-"),
            unwinder: tables.as_ref().map(|tables| tables.unwinder(&extent)).unwrap_or_default(),
            extent,
            tables,
            calls: RefCell::default(),
            frame_sizes: RefCell::default(),
            epilogues: RefCell::default(),
        });
        self.0.insert(key, module.clone());
        Some((module, bias))
    }
}

/// A path that still leads to the very file which is mapped, and its stamp.
fn find_file(tid: u32, map: &MemoryMap, path: &Path) -> Option<(PathBuf, Stamp)> {
    let (process, (start, end)) = (Path::new("/proc").join(tid.to_string()), map.address);
    let ways = [
        process.join("root").join(path.strip_prefix("/").ok()?),
        process.join("exe"),
        process.join(format!("map_files/{start:x}-{end:x}")),
    ];
    ways.into_iter().find_map(|way| {
        let file = way.metadata().ok().filter(|file| file.ino() == map.inode)?;
        Some((way, (file.ino(), file.size(), file.mtime(), file.mtime_nsec())))
    })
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
