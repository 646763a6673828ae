//! One observed program: its memory, and which module is where in it.

use std::fs::File;
use std::io;
use std::path::Path;
use std::rc::Rc;

use lockprof_profile::live::{self, Entry, Id, Log};
use procfs::FromRead;
use procfs::process::{MMPermissions, MMapPath, MemoryMap, MemoryMaps};

use crate::loops::Loops;
use crate::memory::Memory;
use crate::modules::{Module, Modules};
use crate::task::Task;

/// A thread in generated code always has an address in no module. So that it does not make us read
/// the mappings at every sample, they are not read again for this many times what reading them took.
const REREAD_FACTOR: u64 = 200;
const CHECK_INTERVAL_NS: u64 = 2_000_000_000;
/// What the loader calls the code that the kernel maps into every process.
const VDSO: &str = "linux-vdso.so.1";

/// A module, and its load bias.
pub type Loaded = (Rc<Module>, u64);

/// The start of a mapped file, and its module once that has been needed.
struct Mapped {
    map: MemoryMap,
    /// Where the file's last mapping ends.
    end: u64,
    module: Option<Option<Loaded>>,
}

/// Names a word of memory in every process that has it mapped.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Place {
    Private(Id<live::Process>, u64),
    /// A device, an inode and an offset.
    Shared((i32, i32), u64, u64),
}

pub struct AddressSpace {
    pub memory: Rc<Memory>,
    /// By address.
    files: Vec<Mapped>,
    shared: Vec<MemoryMap>,
    /// The ranges of all mappings.
    extents: Vec<(u64, u64)>,
    pub loops: Loops,
    /// Set when a module is first needed.
    pub has_new_module: bool,
    /// The agent's count of `dlclose` calls when the mappings were read.
    unloads: u64,
    next_reading: u64,
}

pub struct Process<'a> {
    pub record: Entry<'a, live::Process>,
    pub pid: u32,
    /// Opened when a stack is first needed.
    pub space: Option<AddressSpace>,
    /// How many reads in a row the system has refused.
    pub refusals: u32,
    /// When it last refused a watchpoint.
    pub watch_refused_at: Option<u64>,
    /// With no agent to report `dlclose`, when the mappings are next to be checked.
    pub next_check: Option<u64>,
}

impl<'a> Process<'a> {
    pub fn new(record: Entry<'a, live::Process>) -> Self {
        Self {
            record,
            pid: record.pid.get() as u32,
            space: None,
            refusals: 0,
            watch_refused_at: None,
            next_check: None,
        }
    }

    /// `task` is any of its threads, since the process's own files are empty once its first thread ends.
    pub fn space(&mut self, task: &Task) -> io::Result<&mut AddressSpace> {
        let unloads = self.record.unloads.get();
        let space = match &mut self.space {
            Some(space) => space,
            none => {
                let memory = Rc::new(Memory(File::open(task.path("mem"))?));
                let (files, shared, extents, loops) = Default::default();
                none.insert(AddressSpace {
                    memory,
                    files,
                    shared,
                    extents,
                    loops,
                    unloads,
                    next_reading: 0,
                    has_new_module: false,
                })
            }
        };
        if space.unloads != unloads {
            (space.files, space.unloads, space.next_reading) = (Vec::new(), unloads, 0);
            space.loops = Loops::default();
        }
        if let Some(due) = self.next_check.as_mut().filter(|due| crate::now() >= **due) {
            *due = crate::now() + CHECK_INTERVAL_NS;
            let loaded = |space: &AddressSpace| {
                space.files.iter().filter(|file| file.module.is_some()).count()
            };
            let before = loaded(space);
            if space.refresh(task) && loaded(space) < before {
                space.loops = Loops::default();
            }
        }
        Ok(space)
    }

    pub fn place(&mut self, task: &Task, address: u64) -> Option<Place> {
        let (id, space) = (self.record.id, self.space(task).ok()?);
        let after = space.extents.partition_point(|extent| extent.0 <= address);
        if after == 0 || address >= space.extents[after - 1].1 {
            space.refresh(task);
        }
        Some(
            match space.shared.iter().find(|map| (map.address.0..map.address.1).contains(&address))
            {
                Some(map) => {
                    Place::Shared(map.dev, map.inode, map.offset + (address - map.address.0))
                }
                None => Place::Private(id, address),
            },
        )
    }

    /// Where `place` is in this process, if it is mapped here.
    pub fn address(&mut self, task: &Task, place: Place) -> Option<u64> {
        let (device, inode, offset) = match place {
            Place::Private(process, address) => {
                return (process == self.record.id).then_some(address);
            }
            Place::Shared(device, inode, offset) => (device, inode, offset),
        };
        let find = |space: &AddressSpace| {
            let mut same_file =
                space.shared.iter().filter(|map| (map.dev, map.inode) == (device, inode));
            same_file.find_map(|map| {
                Some(map.address.0 + offset.checked_sub(map.offset)?)
                    .filter(|&at| at < map.address.1)
            })
        };
        let space = self.space(task).ok()?;
        find(space).or_else(|| space.refresh(task).then(|| find(space))?)
    }
}

impl AddressSpace {
    /// Reads the mappings again, unless that was done lately. Returns whether it has.
    pub fn refresh(&mut self, task: &Task) -> bool {
        let start = crate::now();
        let maps =
            (start >= self.next_reading).then(|| MemoryMaps::from_file(task.path("maps")).ok());
        let Some(maps) = maps.flatten() else { return false };
        self.extents = maps.iter().map(|map| map.address).collect();
        self.shared =
            maps.iter().filter(|map| map.perms.contains(MMPermissions::SHARED)).cloned().collect();
        let mut old = std::mem::take(&mut self.files).into_iter().peekable();
        for map in maps
            .into_iter()
            .filter(|map| matches!(map.pathname, MMapPath::Path(_) | MMapPath::Vdso))
        {
            // Some linkers map the start of a file once for each of several segments.
            let is_next_part = |last: &&mut Mapped| {
                (last.map.dev, last.map.inode) == (map.dev, map.inode)
                    && (map.offset != 0 || last.end == map.address.0)
            };
            if let Some(last) = self.files.last_mut().filter(is_next_part) {
                last.end = map.address.1;
            } else if map.offset == 0 {
                while old.next_if(|known| known.map.address.0 < map.address.0).is_some() {}
                let module = old.next_if(|known| known.map == map).and_then(|known| known.module);
                self.files.push(Mapped { end: map.address.1, map, module });
            }
        }
        self.next_reading = start + REREAD_FACTOR * (crate::now() - start);
        true
    }

    /// The module that holds `address`. `tid` is any thread of the process.
    pub fn find(
        &mut self,
        address: u64,
        tid: u32,
        modules: &mut Modules,
        log: &mut Log,
    ) -> Option<Loaded> {
        let index =
            self.files.partition_point(|file| file.map.address.0 <= address).checked_sub(1)?;
        let Mapped { map, module, .. } = &mut self.files[index];
        let path = if let MMapPath::Path(path) = &map.pathname { path } else { Path::new(VDSO) };
        self.has_new_module |= module.is_none();
        let loaded =
            module.get_or_insert_with(|| modules.load(tid, &self.memory, (map, path), log));
        loaded.clone().filter(|(module, bias)| module.extent.contains(&address.wrapping_sub(*bias)))
    }

    /// As [`Self::find`], but reads the mappings again if `address` is in none.
    pub fn module(
        &mut self,
        address: u64,
        task: &Task,
        modules: &mut Modules,
        log: &mut Log,
    ) -> Option<Loaded> {
        let is_mapped =
            self.has_file_at(address) || self.refresh(task) && self.has_file_at(address);
        is_mapped.then(|| self.find(address, task.tid, modules, log))?
    }

    /// Whether a file is mapped at `address`. Unlike [`Self::find`], this loads nothing.
    pub fn has_file_at(&self, address: u64) -> bool {
        let after = self.files.partition_point(|file| file.map.address.0 <= address);
        after > 0 && address < self.files[after - 1].end
    }
}
