//! A module's DWARF, which may be spread over a debug file, a supplement and split units.

use std::borrow::Cow;
use std::cell::{OnceCell, RefCell};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use addr2line::{Context, LookupResult, SplitDwarfLoad};
use gimli::{
    AttributeValue, DebugInfoOffset, DwarfPackage, DwoId, EndianSlice, LittleEndian, SectionId,
    UnitOffset,
};
use object::{Object, ObjectSection};
use rustc_hash::FxHashMap;

use super::contents::Contents;
use super::{Files, SourceFrame, lambdas};

pub type Reader<'a> = EndianSlice<'a, LittleEndian>;

pub struct Dwarf<'a> {
    files: &'a Files,
    pub sections: Arc<gimli::Dwarf<Reader<'a>>>,
    context: Context<Reader<'a>>,
    /// The addresses that [`Self::frames`] has named, and [`Self::next_used_unit`] has not taken.
    named: RefCell<Vec<u64>>,
    /// The unit in the module that stands for each split one.
    skeletons: OnceCell<FxHashMap<DwoId, DebugInfoOffset>>,
    package: Option<DwarfPackage<Reader<'a>>>,
}

/// Gives the sections of `file`, by the names that `name` chooses. One that is missing is empty.
fn sections<'a>(
    files: &'a Files,
    file: &'a Contents,
    name: fn(SectionId) -> Option<&'static str>,
) -> impl Fn(SectionId) -> gimli::Result<Reader<'a>> {
    let elf = file.elf();
    move |id| {
        let data = || elf.as_ref()?.section_by_name(name(id)?)?.uncompressed_data().ok();
        let bytes = match data().unwrap_or_default() {
            Cow::Borrowed(bytes) => bytes,
            Cow::Owned(bytes) => files.sections.alloc(bytes),
        };
        Ok(Reader::new(bytes, LittleEndian))
    }
}

fn path_as_built<'a>(unit: &SplitDwarfLoad<Reader<'a>>) -> Option<PathBuf> {
    let path = |text: Reader<'a>| Path::new(OsStr::from_bytes(text.slice()));
    let name = path(unit.path?);
    Some(unit.comp_dir.map_or(name.into(), |directory| path(directory).join(name)))
}

impl<'a> Dwarf<'a> {
    pub fn load(files: &'a Files) -> Option<Self> {
        let whole = |file| sections(files, file, |id| Some(id.name()));
        let mut dwarf = gimli::Dwarf::load(whole(files.with_dwarf()?)).ok()?;
        if let Some(supplement) = &files.supplement {
            dwarf.load_sup(whole(supplement)).ok()?;
        }
        dwarf.populate_abbreviations_cache(gimli::AbbreviationsCacheStrategy::Duplicates);
        let package = files.package.as_ref().and_then(|file| {
            let empty = Reader::new(&[], LittleEndian);
            DwarfPackage::load(sections(files, file, SectionId::dwo_name), empty).ok()
        });
        let (sections, (named, skeletons)) = (Arc::new(dwarf), Default::default());
        let context = Context::from_arc_dwarf(sections.clone()).ok()?;
        Some(Self { files, sections, context, named, skeletons, package })
    }

    /// A unit with code that has been named. The same unit may be given many times.
    pub fn next_used_unit(&self) -> Option<DebugInfoOffset> {
        let skeletons = || {
            let mut headers = self.sections.units();
            let skeleton = |header: gimli::UnitHeader<_>| {
                Some((self.sections.unit(header).ok()?.dwo_id?, header.debug_info_offset()?))
            };
            std::iter::from_fn(|| headers.next().ok()?).filter_map(skeleton).collect()
        };
        std::iter::from_fn(|| self.named.borrow_mut().pop()).find_map(|address| {
            let unit = self.context.find_dwarf_and_unit(address).skip_all_loads()?;
            match unit.dwo_id {
                Some(id) => self.skeletons.get_or_init(skeletons).get(&id).copied(),
                None => unit.header.debug_info_offset(),
            }
        })
    }

    /// The file of the split unit that `skeleton` stands for.
    pub fn split_from(
        &self,
        skeleton: &gimli::Unit<Reader<'a>>,
    ) -> Option<gimli::Dwarf<Reader<'a>>> {
        let (dwo_id, parent) = (skeleton.dwo_id?, self.sections.clone());
        let path =
            skeleton.dwo_name().ok()?.and_then(|name| parent.attr_string(skeleton, name).ok());
        self.split_unit(&SplitDwarfLoad { dwo_id, comp_dir: skeleton.comp_dir, path, parent })
    }

    /// The functions at `address`, innermost first, with names as DWARF has them.
    pub fn frames(&self, address: u64) -> Option<Vec<SourceFrame>> {
        self.named.borrow_mut().push(address);
        let mut lookup = self.context.find_frames(address);
        let mut found = loop {
            match lookup {
                LookupResult::Output(found) => break found.ok()?,
                LookupResult::Load { load, continuation } => {
                    let unit = self.split_unit(&load).map(Arc::new);
                    if unit.is_none() {
                        self.files.missing.borrow_mut().extend(path_as_built(&load));
                    }
                    lookup = addr2line::LookupContinuation::resume(continuation, unit);
                }
            }
        };
        let mut frames = Vec::new();
        while let Ok(Some(frame)) = found.next() {
            let name = frame.function.as_ref().and_then(|function| function.raw_name().ok());
            let (name, location) = (name.unwrap_or_default().into_owned(), frame.location.as_ref());
            let entry = frame.dw_die_offset.filter(|_| lambdas::may_be_anonymous(&name));
            frames.push(SourceFrame {
                declared_at: entry.and_then(|entry| self.declaration_line(address, entry)),
                name,
                signature: String::new(),
                file: location.and_then(|location| location.file).map(str::to_owned),
                line: location.and_then(|location| location.line).unwrap_or(0),
            });
        }
        Some(frames)
    }

    /// The line at which the function `entry`, which has code at `address`, is declared.
    fn declaration_line(&self, address: u64, mut entry: UnitOffset) -> Option<u64> {
        const MAX_STEPS: usize = 10;
        let unit = self.context.find_dwarf_and_unit(address).skip_all_loads()?;
        // gcc gives a lambda's function no line. The type that its first parameter points to has one.
        let links = [
            gimli::DW_AT_abstract_origin,
            gimli::DW_AT_specification,
            gimli::DW_AT_object_pointer,
            gimli::DW_AT_type,
        ];
        for _ in 0..MAX_STEPS {
            let found = unit.entry(entry).ok()?;
            if let Some(line) = found.attr(gimli::DW_AT_decl_line) {
                return line.udata_value();
            }
            let link = links.iter().find_map(|&link| found.attr_value(link))?;
            let AttributeValue::UnitRef(next) = link else { break };
            entry = next;
        }
        None
    }

    /// Finds a unit in the `.dwp` file or its own `.dwo` file.
    fn split_unit(&self, wanted: &SplitDwarfLoad<Reader<'a>>) -> Option<gimli::Dwarf<Reader<'a>>> {
        let in_package = |all: &DwarfPackage<_>| all.find_cu(wanted.dwo_id, &wanted.parent).ok()?;
        self.package.as_ref().and_then(in_package).or_else(|| {
            let as_built = path_as_built(wanted)?;
            let directories = self.files.unit_directories.iter();
            let moved =
                directories.filter_map(|directory| Some(directory.join(as_built.file_name()?)));
            [as_built.clone()].into_iter().chain(moved).find_map(|at| self.open_unit(&at, wanted))
        })
    }

    fn open_unit(
        &self,
        path: &Path,
        wanted: &SplitDwarfLoad<Reader<'a>>,
    ) -> Option<gimli::Dwarf<Reader<'a>>> {
        let file = self.files.units.alloc(Contents::open(path)?);
        let mut dwarf = gimli::Dwarf::load(sections(self.files, file, SectionId::dwo_name)).ok()?;
        dwarf.make_dwo(&wanted.parent);
        // A unit from another build has another id. Type units, which have none, may come first.
        let mut headers = dwarf.units();
        let mut ids = std::iter::from_fn(|| Some(dwarf.unit(headers.next().ok()??).ok()?.dwo_id));
        ids.any(|id| id == Some(wanted.dwo_id)).then_some(dwarf)
    }
}
