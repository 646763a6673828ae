//! A loaded module's dynamic section, and the symbols and relocations that it points to.
//!
//! The loader has already used these tables, so they are trusted as it trusts them.

use std::ffi::{CStr, c_char};

use libc::Elf64_Sym;

const DT_NEEDED: u64 = 1;
const DT_PLTRELSZ: u64 = 2;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
pub const DT_RELA: u64 = 7;
const DT_RELASZ: u64 = 8;
const DT_SONAME: u64 = 14;
const DT_DEBUG: u64 = 21;
const DT_JMPREL: u64 = 23;
const DT_GNU_HASH: u64 = 0x6fff_fef5;
const DT_VERSYM: u64 = 0x6fff_fff0;
pub const DT_RELACOUNT: u64 = 0x6fff_fff9;
const DT_VERDEF: u64 = 0x6fff_fffc;
const STT_FUNC: u8 = 2;
const STT_GNU_IFUNC: u8 = 10;
/// Set in the version index of a symbol that only a reference to that version can bind to.
const HIDDEN: u16 = 0x8000;
/// The version index of a symbol that has no version.
const UNVERSIONED: u16 = 1;

/// `Elf64_Rela`.
#[repr(C)]
pub struct Relocation {
    pub offset: u64,
    pub info: u64,
    pub addend: u64,
}

/// `Elf64_Verdef`.
#[repr(C)]
struct VersionDefinition {
    _format_and_flags: [u16; 2],
    index: u16,
    _name_count: u16,
    _hash: u32,
    name_offset: u32,
    next_offset: u32,
}

/// Valid for as long as the module stays loaded. A table that the module lacks is null.
#[derive(Clone, Copy)]
pub struct Dynamic {
    pub bias: u64,
    entries: *const [u64; 2],
    symbols: *mut Elf64_Sym,
    strings: *const c_char,
    versions: *mut u16,
    gnu_hash: *const u32,
}

impl Dynamic {
    /// # Safety
    /// `section` is the address of a loaded module's dynamic section, and `bias` is its load bias.
    pub unsafe fn new(section: u64, bias: u64) -> Self {
        let (symbols, strings, versions, gnu_hash) = Default::default();
        let mut new = Self { bias, entries: section as _, symbols, strings, versions, gnu_hash };
        for [tag, value] in new.entries() {
            match tag {
                DT_SYMTAB => new.symbols = new.address(value) as _,
                DT_STRTAB => new.strings = new.address(value) as _,
                DT_VERSYM => new.versions = new.address(value) as _,
                DT_GNU_HASH => new.gnu_hash = new.address(value) as _,
                _ => {}
            }
        }
        new
    }

    fn entries(self) -> impl Iterator<Item = [u64; 2]> {
        // SAFETY: the promise made to `new`. Nothing is read past the entry that ends the section.
        (0..).map(move |at| unsafe { *self.entries.add(at) }).take_while(|&[tag, _]| tag != 0)
    }

    fn values(self, wanted: u64) -> impl Iterator<Item = u64> {
        self.entries().filter_map(move |[tag, value]| (tag == wanted).then_some(value))
    }

    /// The run-time address for an entry's value. The loader has already added the bias to some
    /// entries, though to none in a read-only dynamic section.
    fn address(self, value: u64) -> u64 {
        if value < self.bias { value.wrapping_add(self.bias) } else { value }
    }

    fn table<T>(self, tag: u64) -> Option<*const T> {
        self.values(tag).next().map(|value| self.address(value) as _)
    }

    fn string(self, offset: u64) -> &'static CStr {
        // SAFETY: the offset comes from the module's own tables.
        unsafe { CStr::from_ptr(self.strings.add(offset as usize)) }
    }

    pub fn library_name(self) -> Option<&'static CStr> {
        self.values(DT_SONAME).next().map(|offset| self.string(offset))
    }

    pub fn needed_libraries(self) -> impl Iterator<Item = &'static CStr> {
        self.values(DT_NEEDED).map(move |offset| self.string(offset))
    }

    /// The address of the loader's `r_debug`. Only the executable's dynamic section has it.
    pub fn debugger_interface(self) -> Option<u64> {
        self.values(DT_DEBUG).next()
    }

    /// Every symbol, if the module has a System V hash table. Otherwise only those that it imports.
    pub fn symbols(self) -> impl Iterator<Item = Symbol> {
        let table = self.table::<u32>(DT_HASH).unwrap_or(self.gnu_hash);
        // SAFETY: in both kinds of table, the second word is that count.
        let count = if table.is_null() { 0 } else { unsafe { *table.add(1) } };
        (1..count).map(move |index| Symbol { module: self, index })
    }

    /// The symbols called `name` that the module defines: one for each version.
    pub fn definitions(self, name: &CStr) -> impl Iterator<Item = Symbol> {
        let bytes = name.to_bytes().iter().map(|&byte| u32::from(byte));
        let is_gnu = !self.gnu_hash.is_null();
        let table = if is_gnu { Some(self.gnu_hash) } else { self.table(DT_HASH) };
        // SAFETY: only words that the table's own header accounts for are asked for.
        let word = move |at: u32| table.map_or(0, |table| unsafe { *table.add(at as usize) });
        let (hash, buckets, first_hashed) = match is_gnu {
            true => (bytes.fold(5381, gnu_hash), 4 + 2 * word(2), word(1)),
            false => (bytes.fold(0, system_v_hash), 2, 0),
        };
        let link = move |index: u32| word(buckets + word(0) + index - first_hashed);
        let first = hash.checked_rem(word(0)).map(|bucket| word(buckets + bucket));
        let next = move |&index: &u32| match is_gnu {
            true => (link(index) & 1 == 0).then_some(index + 1),
            false => Some(link(index)).filter(|&next| next != 0),
        };
        std::iter::successors(first.filter(|&index| index != 0), next)
            .filter(move |&index| !is_gnu || link(index) | 1 == hash | 1)
            .map(move |index| Symbol { module: self, index })
            .filter(move |symbol| symbol.is_defined() && symbol.name() == name)
    }

    /// The address of the default version of the function `name`.
    pub fn export(self, name: &CStr) -> Option<u64> {
        self.definitions(name).find(|symbol| !symbol.is_hidden())?.function()
    }

    /// The places where the loader stores a symbol's address, each with its symbol.
    pub fn references(self) -> impl Iterator<Item = (*mut u64, Symbol)> {
        let list = move |start, size| {
            let count = self.values(size).next().unwrap_or(0) as usize / size_of::<Relocation>();
            // SAFETY: the section gives the table's start and size.
            self.table(start).map_or(&[][..], |at| unsafe { std::slice::from_raw_parts(at, count) })
        };
        // Relative relocations come first, and name no symbol.
        let relative = self.values(DT_RELACOUNT).next().unwrap_or(0) as usize;
        let all =
            list(DT_RELA, DT_RELASZ).iter().skip(relative).chain(list(DT_JMPREL, DT_PLTRELSZ));
        all.filter_map(move |one: &Relocation| {
            let (kind, index) = (one.info as u32, (one.info >> 32) as u32);
            let place = self.bias.wrapping_add(one.offset) as *mut u64;
            (crate::arch::ADDRESS_RELOCATIONS.contains(&kind) && index != 0 && place.is_aligned())
                .then_some((place, Symbol { module: self, index }))
        })
    }
}

fn gnu_hash(hash: u32, byte: u32) -> u32 {
    hash.wrapping_mul(33).wrapping_add(byte)
}

fn system_v_hash(hash: u32, byte: u32) -> u32 {
    let hash = (hash << 4).wrapping_add(byte);
    (hash ^ (hash >> 24 & 0xf0)) & 0x0fff_ffff
}

/// An entry of a module's dynamic symbol table.
#[derive(Clone, Copy)]
pub struct Symbol {
    pub module: Dynamic,
    index: u32,
}

impl Symbol {
    fn entry(self) -> Elf64_Sym {
        // SAFETY: the index comes from the module's own tables.
        unsafe { *self.module.symbols.add(self.index as usize) }
    }

    fn version_index(self) -> u16 {
        let versions = self.module.versions;
        // SAFETY: that table has an entry for each symbol.
        if versions.is_null() { UNVERSIONED } else { unsafe { *versions.add(self.index as usize) } }
    }

    pub fn name(self) -> &'static CStr {
        self.module.string(self.entry().st_name.into())
    }

    pub fn is_defined(self) -> bool {
        self.entry().st_shndx != 0
    }

    pub fn is_function(self) -> bool {
        self.is_defined() && matches!(self.entry().st_info & 0xf, STT_FUNC | STT_GNU_IFUNC)
    }

    pub fn is_hidden(self) -> bool {
        self.version_index() & HIDDEN != 0
    }

    pub fn has_version(self) -> bool {
        self.version_index() & !HIDDEN > UNVERSIONED
    }

    /// The version of a definition.
    pub fn version(self) -> Option<&'static CStr> {
        let wanted = self.has_version().then_some(self.version_index() & !HIDDEN)?;
        let mut at = self.module.table::<VersionDefinition>(DT_VERDEF)?;
        // SAFETY: each entry gives the offsets of its name and of the next entry.
        unsafe {
            while (*at).index != wanted {
                at = at.byte_add(Some((*at).next_offset as usize).filter(|&next| next != 0)?);
            }
            let name = *at.byte_add((*at).name_offset as usize).cast::<u32>();
            Some(self.module.string(name.into()))
        }
    }

    /// The address that a call of this symbol goes to, if it is a function.
    pub fn function(self) -> Option<u64> {
        let address = self.module.bias.wrapping_add(self.entry().st_value);
        self.is_function().then(|| match self.entry().st_info & 0xf {
            // SAFETY: such a symbol is a resolver, which returns the function.
            STT_GNU_IFUNC => unsafe { crate::arch::call_resolver(address) },
            _ => address,
        })
    }

    /// Lets references with no version, and `dlsym`, find this definition.
    ///
    /// # Safety
    /// The module's symbol tables are writable, and no other thread is running.
    pub unsafe fn make_default(self) {
        // SAFETY: the caller's promise.
        unsafe { *self.module.versions.add(self.index as usize) &= !HIDDEN };
    }

    /// Makes the loader skip this definition, as it skips any whose value is zero.
    ///
    /// # Safety
    /// As for [`Self::make_default`].
    pub unsafe fn withdraw(self) {
        // SAFETY: the caller's promise.
        unsafe { (*self.module.symbols.add(self.index as usize)).st_value = 0 };
    }

    pub fn is_withdrawn(self) -> bool {
        self.entry().st_value == 0
    }
}
