//! One observed program: its memory, and which module is where in it.

use std::fs::File;
use std::io;
use std::rc::Rc;

use lockprof_profile::live::{self, Entry, Log};
use procfs::FromRead;
use procfs::process::{MMapPath, MemoryMap, MemoryMaps};

use crate::memory::Memory;
use crate::modules::{Module, Modules};
use crate::task::Task;

/// A thread in generated code always has an address in no module. So that it does not make us read
/// the mappings at every sample, they are not read again for this many times what reading them took.
const REREAD_FACTOR: u64 = 200;

/// A module, and its load bias.
pub type Loaded = (Rc<Module>, u64);

/// The start of a mapped file, and its module once that has been needed.
struct Mapped {
    map: MemoryMap,
    /// Where the file's last mapping ends.
    end: u64,
    module: Option<Option<Loaded>>,
}

pub struct AddressSpace {
    pub memory: Rc<Memory>,
    /// By address.
    files: Vec<Mapped>,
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
}

impl Process<'_> {
    /// `task` is any of its threads, since the process's own files are empty once its first thread ends.
    pub fn space(&mut self, task: &Task) -> io::Result<&mut AddressSpace> {
        let unloads = self.record.unloads.get();
        let space = match &mut self.space {
            Some(space) => space,
            none => {
                let memory = Rc::new(Memory(File::open(task.path("mem"))?));
                none.insert(AddressSpace { memory, files: Vec::new(), unloads, next_reading: 0 })
            }
        };
        if space.unloads != unloads {
            (space.files, space.unloads, space.next_reading) = (Vec::new(), unloads, 0);
        }
        Ok(space)
    }
}

impl AddressSpace {
    /// Reads the mappings again, unless that was done lately. Returns whether it has.
    pub fn refresh(&mut self, task: &Task) -> bool {
        let start = crate::now();
        let maps =
            (start >= self.next_reading).then(|| MemoryMaps::from_file(task.path("maps")).ok());
        let Some(maps) = maps.flatten() else { return false };
        let mut old = std::mem::take(&mut self.files).into_iter().peekable();
        for map in maps.into_iter().filter(|map| matches!(map.pathname, MMapPath::Path(_))) {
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

    /// The module that holds `address`.
    pub fn find(
        &mut self,
        address: u64,
        pid: u32,
        modules: &mut Modules,
        log: &mut Log,
    ) -> Option<Loaded> {
        let index =
            self.files.partition_point(|file| file.map.address.0 <= address).checked_sub(1)?;
        let Mapped { map, module, .. } = &mut self.files[index];
        let MMapPath::Path(path) = &map.pathname else { return None };
        let loaded =
            module.get_or_insert_with(|| modules.load(pid, &self.memory, (map, path), log));
        loaded.clone().filter(|(module, bias)| module.extent.contains(&address.wrapping_sub(*bias)))
    }

    /// Whether a file is mapped at `address`. Unlike [`Self::find`], this loads nothing.
    pub fn has_file_at(&self, address: u64) -> bool {
        let after = self.files.partition_point(|file| file.map.address.0 <= address);
        after > 0 && address < self.files[after - 1].end
    }
}
