//! Finding a module's file, making sure that it is the one that ran, and finding its debug files.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use gimli::{EndianSlice, LittleEndian, Reader};
use object::{Object, ObjectSection};
use typed_arena::Arena;

use super::contents::{Contents, VDSO, open_regular};
use super::debuginfod::{Artifact, debuginfod_cache, hex};

const SYSTEM_DEBUG_DIRECTORY: &str = "/usr/lib/debug";

/// What the agent noted of a module.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Identity {
    pub path: PathBuf,
    pub build_id: Vec<u8>,
    /// `None` if its file had been deleted by the time that the agent looked.
    pub stamp: Option<Stamp>,
}

/// Distinguishes a file from its replacements, and from itself after a change.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stamp {
    pub inode: u64,
    pub size: u64,
    /// Seconds and nanoseconds.
    pub modified: (u64, u64),
}

impl Stamp {
    fn of(file: &File) -> Option<Self> {
        let found = file.metadata().ok()?;
        let modified = (found.mtime() as u64, found.mtime_nsec() as u64);
        Some(Self { inode: found.ino(), size: found.size(), modified })
    }
}

/// Gets the file that a build id stands for from a server.
pub type Download<'a> = &'a dyn Fn(&[u8], Artifact) -> Option<File>;

/// Where a recording's files may be had, besides the file system.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct FileSources<'a> {
    /// Files that the program had mapped, kept open in case they were deleted or replaced.
    pub open_files: &'a [File],
    pub download: Option<Download<'a>>,
    /// Whether to save time by finding no loops and reading no source files, for a profile that is not kept.
    pub for_names_only: bool,
}

/// Finds the files of one recording's modules.
pub struct Finder<'a> {
    open_files: Vec<(&'a File, Option<Stamp>)>,
    download: Option<Download<'a>>,
    debug_directories: Vec<PathBuf>,
}

/// The files that describe one module.
#[derive(Default)]
pub struct Files {
    /// `None` if it is gone, or is no longer the file that ran.
    pub module: Option<Contents>,
    pub debug: Option<Contents>,
    /// Debug information that several files share, as `dwz` makes it.
    pub supplement: Option<Contents>,
    /// The `.dwp` file, which holds all of the module's split debug information.
    pub package: Option<Contents>,
    /// Where else to look for a `.dwo` file, which holds that of one compilation unit.
    pub unit_directories: Vec<PathBuf>,
    /// The files that the debug information refers to and that were not found.
    pub missing: RefCell<BTreeSet<PathBuf>>,
    /// Storage for the `.dwo` files that have been opened, and for decompressed sections.
    pub units: Arena<Contents>,
    pub sections: Arena<Vec<u8>>,
}

impl<'a> Finder<'a> {
    pub fn new(sources: FileSources<'a>, debug_directories: &[PathBuf]) -> Self {
        Self {
            open_files: sources.open_files.iter().map(|file| (file, Stamp::of(file))).collect(),
            download: sources.download,
            debug_directories: [debug_directories, &[SYSTEM_DEBUG_DIRECTORY.into()]].concat(),
        }
    }

    pub fn find(&self, identity: &Identity) -> Files {
        let Identity { path, build_id, .. } = identity;
        let module = self.module(identity);
        let self_contained =
            module.as_ref().and_then(Contents::elf).is_some_and(|elf| elf.has_debug_symbols());
        let separate = || {
            let is_right = |file: &Contents| file.has_build_id(build_id);
            (self.by_build_id(build_id, is_right).or_else(|| self.by_link(module.as_ref()?)))
                .or_else(|| self.by_debuginfod(build_id, Artifact::DebugInfo, is_right))
                .or_else(|| module.as_ref()?.embedded_debug_file())
        };
        let debug = (!self_contained).then(separate).flatten();

        let beside = [Some(path), debug.as_ref().map(|debug| &debug.path)].into_iter().flatten();
        let beside = Vec::from_iter(beside.flat_map(|path| [path.clone(), resolved(path)]));
        let elsewhere =
            self.debug_directories.iter().filter_map(|root| Some(root.join(path.file_name()?)));
        let package = (beside.iter().cloned().chain(elsewhere))
            .find_map(|path| Contents::open(&package_path(&path)));
        let unit_directories = beside.iter().filter_map(|path| Some(path.parent()?.into()));
        let unit_directories = unit_directories.chain(self.debug_directories.clone()).collect();

        let mut files = Files { module, debug, package, unit_directories, ..Files::default() };
        match files.with_dwarf().and_then(|file| self.supplement(file)) {
            Some(Ok(supplement)) => files.supplement = Some(supplement),
            Some(Err(missing)) => _ = files.missing.get_mut().insert(missing),
            None => {}
        }
        files
    }

    /// The very file that was mapped or, failing that, another of the same build.
    fn module(&self, Identity { path, build_id, stamp }: &Identity) -> Option<Contents> {
        let is_right = |file: &Contents| build_id.is_empty() || file.has_build_id(build_id);
        if path == Path::new(VDSO) {
            return Contents::of_vdso().filter(is_right);
        }
        let at_path = open_regular(path);
        let at_path = at_path.iter().map(|file| (file, Stamp::of(file)));
        let candidates = self.open_files.iter().copied().chain(at_path);
        let same_file = candidates.clone().filter(|&(_, found)| found.is_some() && found == *stamp);
        let same_build = candidates.filter(|_| !build_id.is_empty());
        let mut mapped =
            same_file.chain(same_build).filter_map(|(file, _)| Contents::map(file, path));
        mapped
            .find(is_right)
            .or_else(|| self.by_debuginfod(build_id, Artifact::Executable, is_right))
    }

    fn by_build_id(&self, id: &[u8], is_right: impl Fn(&Contents) -> bool) -> Option<Contents> {
        let (first, rest) = id.split_at_checked(1)?;
        let name = format!(".build-id/{}/{}.debug", hex(first), hex(rest));
        self.debug_directories
            .iter()
            .filter_map(|root| Contents::open(&root.join(&name)))
            .find(is_right)
    }

    fn by_debuginfod(
        &self,
        id: &[u8],
        artifact: Artifact,
        is_right: impl Fn(&Contents) -> bool,
    ) -> Option<Contents> {
        id.first()?;
        let path = debuginfod_cache().map(|cache| cache.join(artifact.path(id)));
        let cached = path.as_deref().and_then(Contents::open).filter(&is_right);
        let download = || Contents::map(&self.download?(id, artifact)?, &path.unwrap_or_default());
        cached.or_else(|| download().filter(&is_right))
    }

    fn by_link(&self, module: &Contents) -> Option<Contents> {
        let (name, checksum) = module.elf()?.gnu_debuglink().ok()??;
        let path = resolved(&module.path);
        let directory = path.parent()?;
        let relative = directory.strip_prefix("/").ok()?;
        let elsewhere =
            self.debug_directories.iter().flat_map(|root| [root.join(relative), root.clone()]);
        let directories = [directory.into(), directory.join(".debug")].into_iter().chain(elsewhere);
        directories
            .filter_map(|directory| Contents::open(&directory.join(OsStr::from_bytes(name))))
            .find(|file| crc32fast::hash(file.bytes()) == checksum)
    }

    /// `None` if `file` needs none, and the supplement's path if that cannot be found.
    fn supplement(&self, file: &Contents) -> Option<Result<Contents, PathBuf>> {
        let (name, id) = file.elf()?.gnu_debugaltlink().ok()?.or_else(|| debug_sup(file))?;
        let is_right = |found: &Contents| has_id(found, id);
        let name = Path::new(OsStr::from_bytes(name));
        let path = resolved(&file.path).parent()?.join(name);
        let elsewhere =
            self.debug_directories.iter().filter_map(|root| Some(root.join(name.file_name()?)));
        let named =
            [path.clone()].into_iter().chain(elsewhere).filter_map(|path| Contents::open(&path));
        let found = { named }.find(is_right).or_else(|| self.by_build_id(id, is_right));
        Some(found.or_else(|| self.by_debuginfod(id, Artifact::DebugInfo, is_right)).ok_or(path))
    }
}

impl Files {
    /// The debug file or the module's own file, if it has the module's DWARF.
    pub fn with_dwarf(&self) -> Option<&Contents> {
        let file = self.debug.as_ref().or(self.module.as_ref());
        file.filter(|file| file.elf().is_some_and(|elf| elf.has_debug_symbols()))
    }
}

/// With symbolic links followed, if the file is still there.
fn resolved(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

/// Where the `.dwp` file for the module or debug file at `path` would be.
pub fn package_path(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".dwp");
    name.into()
}

/// The file name and checksum in DWARF 5's `.debug_sup`. A supplement has the checksum too.
fn debug_sup(file: &Contents) -> Option<(&[u8], &[u8])> {
    const VERSION_AND_FLAG_BYTES: usize = 3;
    let section = file.elf()?.section_by_name(".debug_sup")?.data().ok()?;
    let mut reader = EndianSlice::new(section.get(VERSION_AND_FLAG_BYTES..)?, LittleEndian);
    let name = reader.read_null_terminated_slice().ok()?.slice();
    let length = reader.read_uleb128().ok()?;
    Some((name, reader.slice().get(..length as usize)?))
}

/// Whether `id` is the file's build id or, for a supplement, its checksum.
fn has_id(file: &Contents, id: &[u8]) -> bool {
    file.has_build_id(id) || debug_sup(file).is_some_and(|(_, checksum)| checksum == id)
}

/// Whether `file` is a whole ELF file, and the one that a debuginfod server should have for `build_id`.
pub fn is_file_for(file: &File, build_id: &[u8]) -> bool {
    Contents::map(file, Path::new("")).is_some_and(|contents| has_id(&contents, build_id))
}
