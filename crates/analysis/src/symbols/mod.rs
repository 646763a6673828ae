//! What a module's files say about its addresses.

#[path = "x86_64.rs"]
mod arch;
mod contents;
mod debuginfod;
mod demangle;
mod dwarf;
mod fields;
mod files;
mod lambdas;
mod table;
mod tail_calls;

use std::cell::{OnceCell, RefCell};
use std::ops::Range;

use gimli::{BaseAddresses, EhFrame, EhFrameHdr, LittleEndian, UnwindSection};
use object::{
    Object, ObjectSection, ObjectSegment, ObjectSymbol, ObjectSymbolTable, RelocationTarget,
    SymbolKind,
};
use rustc_hash::FxHashMap;

pub use debuginfod::{Artifact, debuginfod_cache};
pub use fields::Search;
pub use files::{Download, FileSources, Files, Finder, Identity, Stamp, is_file_for, package_path};
pub use tail_calls::{Callee, Place, TailCalls};

use crate::names::{base_name, text, without_number};
use demangle::{demangle, is_mangled};
use dwarf::Dwarf;
use table::SymbolTable;

type Elf<'a> = object::read::elf::ElfFile64<'a, object::LittleEndian>;

/// The size of a `pthread_mutex_t`.
const MUTEX_BYTES: u64 = 40;

/// One of the functions that an address is in.
#[derive(Clone, Default, PartialEq)]
pub struct SourceFrame {
    pub name: String,
    pub signature: String,
    pub file: Option<String>,
    pub line: u32,
    /// The line of its declaration, for a function that may have no name of its own.
    pub declared_at: Option<u64>,
}

/// A function's machine code.
pub struct Code<'a> {
    pub range: Range<u64>,
    pub symbol: Option<&'a [u8]>,
}

pub struct Binary<'a> {
    name: String,
    files: &'a Files,
    elf: Option<Elf<'a>>,
    debug: Option<Elf<'a>>,
    functions: OnceCell<SymbolTable<'a>>,
    variables: OnceCell<SymbolTable<'a>>,
    imports: OnceCell<FxHashMap<u64, &'a [u8]>>,
    exports: OnceCell<FxHashMap<&'a [u8], u64>>,
    relocated: OnceCell<FxHashMap<u64, u64>>,
    dwarf: OnceCell<Option<Dwarf<'a>>>,
    index: OnceCell<RefCell<fields::Index<'a>>>,
    /// The names that variables have been given, by address.
    named: RefCell<FxHashMap<u64, String>>,
}

impl<'a> Binary<'a> {
    pub fn new(path: &str, files: &'a Files) -> Self {
        Self {
            name: base_name(path).into(),
            files,
            elf: files.module.as_ref().and_then(|file| file.elf()),
            debug: files.debug.as_ref().and_then(|file| file.elf()),
            functions: OnceCell::new(),
            variables: OnceCell::new(),
            imports: OnceCell::new(),
            exports: OnceCell::new(),
            relocated: OnceCell::new(),
            dwarf: OnceCell::new(),
            index: OnceCell::new(),
            named: RefCell::default(),
        }
    }

    fn symbols(&self, kind: SymbolKind) -> SymbolTable<'a> {
        SymbolTable::new(&self.elf.iter().chain(&self.debug).collect::<Vec<_>>(), kind)
    }

    fn unnamed(&self, address: u64) -> String {
        format!("{}+{address:#x}", self.name)
    }

    /// The name of the variable at `address`. A place inside one has its field or, where DWARF does
    /// not give that, its offset.
    pub fn variable(&self, address: u64) -> String {
        self.find_variable(address, Search::Thorough)
    }

    /// As [`Self::variable`], with a choice of how much DWARF may be read. An address keeps the
    /// first name that it is given.
    pub fn find_variable(&self, address: u64, search: Search) -> String {
        let name = || self.name_variable(address, search);
        self.named.borrow_mut().entry(address).or_insert_with(name).clone()
    }

    /// The name that `address` has without DWARF, if it is in a variable.
    pub fn symbol_and_offset(&self, address: u64) -> Option<String> {
        let symbol =
            self.variables.get_or_init(|| self.symbols(SymbolKind::Data)).containing(address)?;
        let (name, _) = demangle(&text(symbol.name));
        Some(match address - symbol.range.start {
            0 => name,
            offset => format!("{name}+{offset:#x}"),
        })
    }

    fn name_variable(&self, address: u64, search: Search) -> String {
        let variables = self.variables.get_or_init(|| self.symbols(SymbolKind::Data));
        let Some(symbol) = variables.containing(address) else { return self.unnamed(address) };
        let (mut name, _) = demangle(&text(symbol.name));
        let (start, mut offset) = (symbol.range.start, address - symbol.range.start);
        // A variable of just this size is nearly always a plain mutex, with no field to find.
        let is_mutex = offset == 0 && symbol.range.end - start == MUTEX_BYTES;
        let search = if is_mutex { Search::Brief } else { search };
        let field = self.dwarf().and_then(|dwarf| {
            let index = self.index.get_or_init(|| fields::Index::new(dwarf).into());
            fields::find(dwarf, &mut index.borrow_mut(), (start, offset), search)
        });
        if let Some(field) = field {
            if !field.path.is_empty() {
                name = format!("{}{}", without_number(&name), field.path);
            }
            offset = field.offset;
        }
        if offset == 0 { name } else { format!("{name}+{offset:#x}") }
    }

    pub fn has_variable(&self, address: u64) -> bool {
        self.variables.get_or_init(|| self.symbols(SymbolKind::Data)).containing(address).is_some()
    }

    /// The function around `address`. The unwind tables give its bounds where no symbol does.
    pub fn code(&self, address: u64) -> Option<Code<'a>> {
        let functions = self.functions.get_or_init(|| self.symbols(SymbolKind::Text));
        if let Some(symbol) = functions.containing(address) {
            return Some(Code { range: symbol.range.clone(), symbol: Some(symbol.name) });
        }
        let range = self.unwind_range(address)?;
        let sizeless = functions.starting_at(range.start).filter(|symbol| symbol.range.is_empty());
        Some(Code { range, symbol: sizeless.map(|symbol| symbol.name) })
    }

    fn unwind_range(&self, address: u64) -> Option<Range<u64>> {
        let elf = self.elf.as_ref()?;
        let (index, frames) =
            (elf.section_by_name(".eh_frame_hdr")?, elf.section_by_name(".eh_frame")?);
        let bases = BaseAddresses::default()
            .set_eh_frame_hdr(index.address())
            .set_eh_frame(frames.address());
        let index = EhFrameHdr::new(index.data().ok()?, LittleEndian).parse(&bases, 8).ok()?;
        let frames = EhFrame::new(frames.data().ok()?, LittleEndian);
        let entry =
            index.table()?.fde_for_address(&frames, &bases, address, EhFrame::cie_from_offset);
        entry.ok().map(|entry| entry.initial_address()..entry.end_address())
    }

    /// Whether the instruction at `address`, or the one before it, is the hint that a spin loop has.
    pub fn is_spinning(&self, address: u64) -> bool {
        let length = arch::SPIN_HINT.len() as u64;
        let is_hint = |start: u64| self.bytes(start..start + length) == Some(arch::SPIN_HINT);
        address >= length && (is_hint(address - length) || is_hint(address))
    }

    /// Whether `text` is in the names of the module's symbols or sections, or in a Rust program's constants.
    pub fn mentions(&self, text: &str) -> bool {
        let files = self.elf.iter().chain(&self.debug).filter(|_| !self.is_c_library());
        let names: &[&str] =
            if text.ends_with(".rs") { &[".rodata"] } else { &[".strtab", ".dynstr", ".shstrtab"] };
        let mut sections = files
            .flat_map(|elf| names.iter().filter_map(|name| elf.section_by_name(name)?.data().ok()));
        sections.any(|bytes| memchr::memmem::find(bytes, text.as_bytes()).is_some())
    }

    fn bytes(&self, range: Range<u64>) -> Option<&'a [u8]> {
        let mut segments = self.elf.as_ref()?.segments();
        segments
            .find_map(|segment| segment.data_range(range.start, range.end - range.start).ok()?)
    }

    /// The symbol whose address the loader stores at `slot`.
    fn import(&self, slot: u64) -> Option<&'a [u8]> {
        let read = || {
            let elf = self.elf.as_ref()?;
            let symbols = elf.dynamic_symbol_table()?;
            let named = elf.dynamic_relocations()?.filter_map(|(slot, relocation)| {
                let RelocationTarget::Symbol(index) = relocation.target() else { return None };
                Some((slot, symbols.symbol_by_index(index).ok()?.name_bytes().ok()?))
            });
            Some(named.collect())
        };
        self.imports.get_or_init(|| read().unwrap_or_default()).get(&slot).copied()
    }

    /// The module's own address that a slot of its global offset table holds. rustc calls through
    /// those.
    fn own_address(&self, slot: u64) -> Option<u64> {
        let (elf, table) =
            self.elf.as_ref().and_then(|elf| Some((elf, elf.section_by_name(".got")?)))?;
        let stored = table.data_range(slot, 8).ok()??;
        let read = || {
            let relocations = elf.dynamic_relocations().into_iter().flatten();
            let own = relocations.filter(|(at, one)| {
                at.wrapping_sub(table.address()) < table.size() && one.flags() == arch::RELATIVE
            });
            own.map(|(at, one)| (at, one.addend() as u64)).collect()
        };
        // A program at a fixed address, or with packed relocations, has it in place.
        let relocated = self.relocated.get_or_init(read).get(&slot).copied();
        relocated.or(stored.try_into().ok().map(u64::from_le_bytes))
    }

    fn export(&self, name: &[u8]) -> Option<u64> {
        let read = || {
            let symbols = self.elf.iter().flat_map(|elf| elf.dynamic_symbols());
            let defined = symbols.filter(|symbol| symbol.is_definition());
            defined
                .filter_map(|symbol| Some((symbol.name_bytes().ok()?, symbol.address())))
                .collect()
        };
        self.exports.get_or_init(read).get(name).copied()
    }

    /// The import that the PLT stub at `address` leads to.
    fn stub(&self, address: u64) -> Option<&'a [u8]> {
        let elf = self.elf.as_ref()?;
        let sections = [".plt", ".plt.sec", ".plt.got"].map(|name| elf.section_by_name(name));
        let range = |section: object::read::elf::ElfSection64<_>| {
            section.address()..section.address() + section.size()
        };
        let stubs = sections.into_iter().flatten().map(range).find(|all| all.contains(&address))?;
        self.import(arch::stub_slot(self.bytes(address..stubs.end)?, address)?)
    }

    /// The functions at `address`, outermost first. There is always at least one.
    pub fn frames(&self, address: u64) -> Vec<SourceFrame> {
        let mut frames = self.debug_frames(address).unwrap_or_default();
        frames.reverse();
        if frames.is_empty() {
            frames.push(SourceFrame::default());
        }
        // A symbol beats a bare name from DWARF, which lacks its namespace or is an internal alias.
        let outermost = &mut frames[0].name;
        if !is_mangled(outermost) {
            match self.code(address) {
                Some(Code { symbol: Some(symbol), .. }) => *outermost = text(symbol),
                code if outermost.is_empty() => {
                    *outermost = self.unnamed(code.map_or(address, |code| code.range.start));
                    return frames;
                }
                _ => {}
            }
        }
        frames.retain(|frame| !frame.name.is_empty());
        for frame in &mut frames {
            (frame.name, frame.signature) = demangle(&frame.name);
        }
        lambdas::name_inlined(&mut frames);
        frames.iter_mut().for_each(lambdas::tell_apart);
        frames
    }

    pub fn has_pthreads(&self) -> bool {
        ["libc.so", "libpthread", "ld-musl"].iter().any(|start| self.name.starts_with(start))
    }

    /// glibc gets names but no lines. Every stack starts in it, so every recording would spend
    /// tens of milliseconds unpacking its DWARF, for lines that are never the ones to open.
    fn is_c_library(&self) -> bool {
        self.name == "libc.so.6" || self.name.starts_with("ld-linux-")
    }

    /// Innermost first, with names as DWARF has them.
    fn debug_frames(&self, address: u64) -> Option<Vec<SourceFrame>> {
        self.dwarf()?.frames(address)
    }

    fn dwarf(&self) -> Option<&Dwarf<'a>> {
        let load = || (!self.is_c_library()).then(|| Dwarf::load(self.files))?;
        self.dwarf.get_or_init(load).as_ref()
    }
}
