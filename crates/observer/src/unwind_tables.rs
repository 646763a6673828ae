//! A copy of a module's unwind tables. Addresses are those of the module's file.

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use framehop::{ExplicitModuleSectionInfo, Unwinder as _};
use gimli::{BaseAddresses, CieOrFde, EhFrame, EhFrameHdr, LittleEndian, Pointer, UnwindSection};
use object::elf::FileHeader64;
use object::read::ReadCache;
use object::read::elf::{FileHeader, SectionHeader};

use crate::arch;

/// A table, and its address.
type Section = (u64, Rc<[u8]>);

enum Index {
    /// `.eh_frame_hdr`.
    Linked(Section),
    /// The functions in order, for a module that has no such section. A static program seldom has.
    Made(Vec<Range<u64>>),
}

pub struct UnwindTables {
    index: Index,
    /// `.eh_frame`.
    frames: Section,
}

impl UnwindTables {
    /// `at` is where the index is, and `read` copies a range from the process.
    pub fn indexed(
        at: Range<u64>,
        mut segments: impl Iterator<Item = Range<u64>>,
        read: impl Fn(Range<u64>) -> Vec<u8>,
    ) -> Option<Self> {
        let (index, bases) =
            (read(at.clone()), BaseAddresses::default().set_eh_frame_hdr(at.start));
        let parsed = EhFrameHdr::new(&index, LittleEndian).parse(&bases, 8).ok()?;
        let Pointer::Direct(frames_at) = parsed.eh_frame_ptr() else { return None };
        let segment = segments.find(|all| all.contains(&frames_at))?;
        let last =
            parsed.table()?.iter(&bases).filter_map(|entry| entry.ok()?.1.direct().ok()).max()?;
        // The table's length is not recorded, and its segment may hold much else after it.
        let length = u32::from_le_bytes(*read(last..last.checked_add(4)?).first_chunk()?);
        let end = last.saturating_add(4 + u64::from(length)).clamp(frames_at, segment.end);
        Some(Self {
            index: Index::Linked((at.start, index.into())),
            frames: (frames_at, read(frames_at..end).into()),
        })
    }

    /// Only the module's file says where its table is.
    pub fn unindexed(file: &Path, read: impl Fn(Range<u64>) -> Vec<u8>) -> Option<Self> {
        let (file, endian) = (ReadCache::new(File::open(file).ok()?), object::LittleEndian);
        let sections = FileHeader64::parse(&file).ok()?.sections(endian, &file).ok()?;
        let (_, section) = sections.section_by_name(endian, b".eh_frame")?;
        let start = section.sh_addr(endian);
        let bytes = read(start..start.checked_add(section.sh_size(endian))?);
        let (table, bases) =
            (EhFrame::new(&bytes, LittleEndian), BaseAddresses::default().set_eh_frame(start));
        let (mut entries, mut functions) = (table.entries(&bases), Vec::new());
        while let Ok(Some(entry)) = entries.next() {
            let CieOrFde::Fde(entry) = entry else { continue };
            functions.extend(
                entry
                    .parse(EhFrame::cie_from_offset)
                    .map(|one| one.initial_address()..one.end_address()),
            );
        }
        functions.sort_by_key(|function| function.start);
        Some(Self { index: Index::Made(functions), frames: (start, bytes.into()) })
    }

    /// Where the function that holds `address` starts.
    pub fn function_start(&self, address: u64) -> Option<u64> {
        match &self.index {
            Index::Made(functions) => {
                let function =
                    functions[..functions.partition_point(|one| one.start <= address)].last()?;
                function.contains(&address).then_some(function.start)
            }
            Index::Linked((at, index)) => {
                let bases =
                    BaseAddresses::default().set_eh_frame_hdr(*at).set_eh_frame(self.frames.0);
                let index = EhFrameHdr::new(index, LittleEndian).parse(&bases, 8).ok()?;
                let frames = EhFrame::new(&self.frames.1, LittleEndian);
                let entry = index.table()?.fde_for_address(
                    &frames,
                    &bases,
                    address,
                    EhFrame::cie_from_offset,
                );
                Some(entry.ok()?.initial_address())
            }
        }
    }

    pub fn unwinder(&self, extent: &Range<u64>) -> arch::Unwinder<Rc<[u8]>> {
        let range = |(start, bytes): &Section| *start..start + bytes.len() as u64;
        let index = if let Index::Linked(index) = &self.index { Some(index) } else { None };
        let sections = ExplicitModuleSectionInfo {
            base_svma: extent.start,
            eh_frame_hdr_svma: index.map(range),
            eh_frame_svma: Some(range(&self.frames)),
            eh_frame_hdr: index.map(|(_, bytes)| bytes.clone()),
            eh_frame: Some(self.frames.1.clone()),
            ..Default::default()
        };
        let mut unwinder = arch::Unwinder::new();
        unwinder.add_module(framehop::Module::new(
            String::new(),
            extent.clone(),
            extent.start,
            sections,
        ));
        unwinder
    }
}
