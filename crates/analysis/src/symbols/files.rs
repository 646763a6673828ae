//! Finding a module's file, making sure that it is the one that ran, and finding its debug files.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use object::Object;

use super::Elf;

const SYSTEM_DEBUG_DIRECTORY: &str = "/usr/lib/debug";
const VDSO: &str = "linux-vdso.so.1";

/// What the agent noted of a module.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Identity {
    pub path: PathBuf,
    pub build_id: Vec<u8>,
    /// Size and modification time.
    pub stamp: (u64, u64),
}

pub struct Contents {
    pub path: PathBuf,
    bytes: Box<dyn AsRef<[u8]>>,
}

impl Contents {
    fn open(path: &Path) -> Option<Self> {
        let file = File::open(Some(path).filter(|path| path.is_file())?).ok()?;
        // SAFETY: sound unless the file is rewritten in place meanwhile. Linkers and package
        // managers replace files instead.
        #[allow(unsafe_code)]
        let map = unsafe { memmap2::Mmap::map(&file) }.ok()?;
        Some(Self { path: path.into(), bytes: Box::new(map) })
    }

    /// The kernel gives every process the same one, so ours will do.
    fn of_vdso() -> Option<Self> {
        let maps = String::from_utf8_lossy(&fs::read("/proc/self/maps").ok()?).into_owned();
        let line = maps.lines().find(|line| line.ends_with("[vdso]"))?;
        let mut bounds = line.split(['-', ' ']).map(|field| u64::from_str_radix(field, 16).ok());
        let (start, end) = (bounds.next()??, bounds.next()??);
        let mut bytes = vec![0; (end - start) as usize];
        File::open("/proc/self/mem").ok()?.read_exact_at(&mut bytes, start).ok()?;
        Some(Self { path: VDSO.into(), bytes: Box::new(bytes) })
    }

    fn bytes(&self) -> &[u8] {
        (*self.bytes).as_ref()
    }

    pub fn elf(&self) -> Option<Elf<'_>> {
        Elf::parse(self.bytes()).ok()
    }

    fn has_build_id(&self, id: &[u8]) -> bool {
        self.elf().is_some_and(|elf| elf.build_id() == Ok(Some(id)))
    }
}

/// The files that describe one module.
#[derive(Default)]
pub struct Files {
    /// `None` if it is gone, or is no longer the file that ran.
    pub module: Option<Contents>,
    pub debug: Option<Contents>,
    /// Debug information that several files share, as `dwz` makes it.
    pub supplement: Option<PathBuf>,
}

impl Files {
    pub fn find(identity: &Identity, debug_directories: &[PathBuf]) -> Self {
        let Identity { path, build_id, stamp } = identity;
        let roots = debug_directories.iter().map(PathBuf::as_path);
        let roots: Vec<_> = roots.chain([Path::new(SYSTEM_DEBUG_DIRECTORY)]).collect();

        let module =
            if path == Path::new(VDSO) { Contents::of_vdso() } else { Contents::open(path) };
        let module = module.filter(|module| match build_id[..] {
            [] => path.metadata().is_ok_and(|now| (now.size(), now.mtime() as u64) == *stamp),
            _ => module.has_build_id(build_id),
        });
        let self_contained =
            module.as_ref().and_then(Contents::elf).is_some_and(|elf| elf.has_debug_symbols());
        let debug = (!self_contained)
            .then(|| by_build_id(build_id, &roots).or_else(|| by_link(module.as_ref()?, &roots)))
            .flatten();
        let supplement =
            debug.as_ref().or(module.as_ref()).and_then(|file| supplement(file, &roots));
        Self { module, debug, supplement }
    }
}

fn by_build_id(id: &[u8], roots: &[&Path]) -> Option<Contents> {
    let (first, rest) = id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    let paths = roots.iter().map(|root| root.join(format!(".build-id/{first:02x}/{rest}.debug")));
    paths.filter_map(|path| Contents::open(&path)).find(|file| file.has_build_id(id))
}

fn by_link(module: &Contents, roots: &[&Path]) -> Option<Contents> {
    let (name, checksum) = module.elf()?.gnu_debuglink().ok()??;
    let name = Path::new(std::ffi::OsStr::from_bytes(name));
    let path = module.path.canonicalize().ok()?;
    let directory = path.parent()?;
    let relative = directory.strip_prefix("/").ok()?;
    let elsewhere = roots.iter().flat_map(|root| [root.join(relative), root.to_path_buf()]);
    let directories = [directory.into(), directory.join(".debug")].into_iter().chain(elsewhere);
    directories
        .filter_map(|directory| Contents::open(&directory.join(name)))
        .find(|file| crc32fast::hash(file.bytes()) == checksum)
}

fn supplement(file: &Contents, roots: &[&Path]) -> Option<PathBuf> {
    let (name, id) = file.elf()?.gnu_debugaltlink().ok()??;
    let path = file.path.canonicalize().ok()?.parent()?.join(std::ffi::OsStr::from_bytes(name));
    let named = Contents::open(&path).filter(|file| file.has_build_id(id));
    Some(named.or_else(|| by_build_id(id, roots))?.path)
}
