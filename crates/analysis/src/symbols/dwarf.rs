//! A module's DWARF, which may be spread over a debug file, a supplement and split units.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use addr2line::{Context, LookupResult, SplitDwarfLoad};
use gimli::{DwarfPackage, EndianSlice, LittleEndian, SectionId};
use object::{Object, ObjectSection};

use super::contents::Contents;
use super::{Files, SourceFrame};

type Reader<'a> = EndianSlice<'a, LittleEndian>;

pub struct Dwarf<'a> {
    files: &'a Files,
    context: Context<Reader<'a>>,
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
        Some(Self { files, context: Context::from_dwarf(dwarf).ok()?, package })
    }

    /// The functions at `address`, innermost first, with names as DWARF has them.
    pub fn frames(&self, address: u64) -> Option<Vec<SourceFrame>> {
        let mut lookup = self.context.find_frames(address);
        let mut found = loop {
            match lookup {
                LookupResult::Output(found) => break found.ok()?,
                LookupResult::Load { load, continuation } => {
                    let unit = self.split_unit(&load).map(Arc::new);
                    lookup = addr2line::LookupContinuation::resume(continuation, unit);
                }
            }
        };
        let mut frames = Vec::new();
        while let Ok(Some(frame)) = found.next() {
            let name = frame.function.as_ref().and_then(|function| function.raw_name().ok());
            let location = frame.location.as_ref();
            frames.push(SourceFrame {
                name: name.unwrap_or_default().into_owned(),
                signature: String::new(),
                file: location.and_then(|location| location.file).map(str::to_owned),
                line: location.and_then(|location| location.line).unwrap_or(0),
            });
        }
        Some(frames)
    }

    /// Finds a unit in the `.dwp` file or its own `.dwo` file, or else notes that it is missing.
    fn split_unit(&self, wanted: &SplitDwarfLoad<Reader<'a>>) -> Option<gimli::Dwarf<Reader<'a>>> {
        let in_package = |all: &DwarfPackage<_>| all.find_cu(wanted.dwo_id, &wanted.parent).ok()?;
        self.package.as_ref().and_then(in_package).or_else(|| {
            let path = |text: Reader<'a>| Path::new(OsStr::from_bytes(text.slice()));
            let name = path(wanted.path?);
            let as_built =
                wanted.comp_dir.map_or(name.into(), |directory| path(directory).join(name));
            let directories = self.files.unit_directories.iter();
            let moved = directories.filter_map(|directory| Some(directory.join(name.file_name()?)));
            let found = [as_built.clone()]
                .into_iter()
                .chain(moved)
                .find_map(|at| self.open_unit(&at, wanted));
            if found.is_none() {
                self.files.missing.borrow_mut().insert(as_built);
            }
            found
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
