//! Finding a variable by its address, and a type's definition by its name.
//!
//! DWARF has no table for either, so units are read one at a time until the entry turns up. Those
//! whose code is on a recorded stack come first, since a lock is mostly defined where it is used.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::units::{Entry, File, Position};
use crate::symbols::dwarf::{Dwarf, Reader};

/// How far to look among the units whose code is on no recorded stack.
#[derive(Clone, Copy, PartialEq)]
pub enum Search {
    /// For a lock that nobody waited for.
    Brief,
    Thorough,
}

impl Search {
    /// How many bytes of those units may have been read, by all searches of the module together.
    fn limit(self) -> usize {
        match self {
            Self::Brief => 8 << 20,
            Self::Thorough => 512 << 20,
        }
    }
}

pub struct Index<'a> {
    module: Rc<File<'a>>,
    variables: FxHashMap<u64, Position<'a>>,
    definitions: FxHashMap<u64, Position<'a>>,
    read: FxHashSet<usize>,
    /// The first unit that the reading in order has not reached. The supplement's come last.
    next: usize,
    bytes_read: usize,
}

impl<'a> Index<'a> {
    pub fn new(dwarf: &Dwarf<'a>) -> Self {
        let (variables, definitions, read) = Default::default();
        let module = File::new(dwarf.sections.clone(), None);
        Self { module, variables, definitions, read, next: 0, bytes_read: 0 }
    }

    /// The variable that starts at `address`.
    pub fn variable(
        &mut self,
        dwarf: &Dwarf<'a>,
        address: u64,
        search: Search,
    ) -> Option<Entry<'a>> {
        while !self.variables.contains_key(&address) {
            self.read_more(dwarf, search)?;
        }
        self.variables[&address].entry()
    }

    /// Compilers describe a C++ class only in the unit that has its constructor or its virtual
    /// table. Other units have a `declaration`.
    pub fn definition(
        &mut self,
        dwarf: &Dwarf<'a>,
        declaration: &Entry<'a>,
        search: Search,
    ) -> Option<Entry<'a>> {
        let key = declaration.as_type()?.key;
        while !self.definitions.contains_key(&key) {
            self.read_more(dwarf, search)?;
        }
        self.definitions[&key].entry()
    }

    /// `None` if there is no more to read.
    fn read_more(&mut self, dwarf: &Dwarf<'a>, search: Search) -> Option<()> {
        if let Some(offset) = dwarf.next_used_unit() {
            if let Some(unit) = self.module.unit_at(offset) {
                self.read_unit(dwarf, unit);
            }
            return Some(());
        }
        (self.bytes_read < search.limit()).then_some(())?;
        // `dwz` moves the types that several modules share to a supplement.
        self.bytes_read += match self.next.checked_sub(self.module.headers.len()) {
            None => self.read_unit(dwarf, self.next),
            Some(unit) => {
                let file =
                    self.module.supplement().filter(|file| unit < file.headers.len())?.clone();
                file.parse(unit).map_or(0, |parsed| self.add(&file, unit, &parsed))
            }
        };
        self.next += 1;
        Some(())
    }

    /// Returns how many bytes that took.
    fn read_unit(&mut self, dwarf: &Dwarf<'a>, unit: usize) -> usize {
        let module = self.module.clone();
        let Some(parsed) = self.read.insert(unit).then(|| module.parse(unit)).flatten() else {
            return 0;
        };
        let Some(split) = dwarf.split_from(&parsed) else {
            return self.add(&module, unit, &parsed);
        };
        let file = File::new(split.into(), Some(parsed));
        let units = 0..file.headers.len();
        units.filter_map(|unit| Some(self.add(&file, unit, &file.parse(unit)?))).sum()
    }

    fn add(&mut self, file: &Rc<File<'a>>, unit: usize, parsed: &gimli::Unit<Reader<'a>>) -> usize {
        let outline = file.outline(parsed);
        let position = |offset| Position { file: file.clone(), unit, offset };
        for (address, offset) in outline.variables {
            self.variables.entry(address).or_insert_with(|| position(offset));
        }
        for one in outline.types.iter().filter(|one| !one.is_declaration) {
            self.definitions.entry(one.key).or_insert_with(|| position(one.offset));
        }
        parsed.header.unit_length()
    }
}
