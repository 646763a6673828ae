//! The bytes of an ELF file.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use object::{Object, ObjectSection};

use super::Elf;

pub const VDSO: &str = "linux-vdso.so.1";
/// A larger `.gnu_debugdata` is taken to be corrupt.
const MAX_UNPACKED_BYTES: u64 = 1 << 30;

pub struct Contents {
    /// Where the file is or was. Files that belong with it are looked for beside that.
    pub path: PathBuf,
    bytes: Box<dyn AsRef<[u8]>>,
}

/// Opens only a regular file, since opening a pipe could wait for ever.
pub fn open_regular(path: &Path) -> Option<File> {
    File::open(Some(path).filter(|path| path.is_file())?).ok()
}

impl Contents {
    pub fn open(path: &Path) -> Option<Self> {
        Self::map(&open_regular(path)?, path)
    }

    pub fn map(file: &File, path: &Path) -> Option<Self> {
        // SAFETY: sound unless the file is rewritten in place meanwhile. Linkers and package
        // managers replace files instead.
        #[allow(unsafe_code)]
        let map = unsafe { memmap2::Mmap::map(file) }.ok()?;
        Some(Self { path: path.into(), bytes: Box::new(map) })
    }

    /// The kernel gives every process the same vDSO, so ours will do.
    pub fn of_vdso() -> Option<Self> {
        let maps = String::from_utf8_lossy(&fs::read("/proc/self/maps").ok()?).into_owned();
        let line = maps.lines().find(|line| line.ends_with("[vdso]"))?;
        let mut bounds = line.split(['-', ' ']).map(|field| u64::from_str_radix(field, 16).ok());
        let (start, end) = (bounds.next()??, bounds.next()??);
        let mut bytes = vec![0; (end - start) as usize];
        File::open("/proc/self/mem").ok()?.read_exact_at(&mut bytes, start).ok()?;
        Some(Self { path: VDSO.into(), bytes: Box::new(bytes) })
    }

    /// The small debug file that Fedora and RHEL pack into a stripped one, with its function names.
    pub fn embedded_debug_file(&self) -> Option<Self> {
        let packed = self.elf()?.section_by_name(".gnu_debugdata")?.data().ok()?;
        let mut bytes = Vec::new();
        let unpacker = lzma_rust2::XzReader::new(packed, true);
        unpacker.take(MAX_UNPACKED_BYTES).read_to_end(&mut bytes).ok()?;
        Some(Self { path: self.path.clone(), bytes: Box::new(bytes) })
    }

    pub fn bytes(&self) -> &[u8] {
        (*self.bytes).as_ref()
    }

    pub fn elf(&self) -> Option<Elf<'_>> {
        Elf::parse(self.bytes()).ok()
    }

    pub fn has_build_id(&self, id: &[u8]) -> bool {
        self.elf().is_some_and(|elf| elf.build_id() == Ok(Some(id)))
    }
}
