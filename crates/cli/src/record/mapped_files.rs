//! Keeping the program's executables and libraries open while it runs, so that their names can
//! still be read after they have been rebuilt, upgraded or deleted.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::sys::resource::{Resource, getrlimit};
use procfs::process::{MMPermissions, MMapPath, MemoryMap, Process};

use crate::processes::live_thread;

/// Past this, files are found by their paths alone.
const MAX_FILES: u64 = 4096;
/// Descriptors that are left for everything else.
const SPARE_DESCRIPTORS: u64 = 32;
/// On these file systems, a file that is open keeps its directory from being removed.
const NETWORK_FILE_SYSTEMS: [&str; 4] = ["nfs", "fuse", "cifs", "smb"];

#[derive(Default)]
pub struct MappedFiles {
    pub files: Vec<File>,
    /// The device and inode of each mapping that has been dealt with.
    seen: HashSet<((i32, i32), u64)>,
    /// The mounts on which a file may be kept open. One that the program makes is not among them,
    /// since it could not then be unmounted.
    mounts: HashSet<i32>,
    /// The root directory of an attached process, if that is not ours.
    root: Option<File>,
}

impl MappedFiles {
    /// Call before the program starts.
    pub fn new() -> Self {
        Self { mounts: local_mounts(std::process::id()), ..Self::default() }
    }

    /// For a process that is running already, and may be in a container. It may have mounted anything
    /// but its root and its own executable.
    pub fn of_process(pid: u32) -> Self {
        let thread = live_thread(pid);
        let [root, executable] =
            ["root", "exe"].map(|name| File::open(format!("/proc/{thread}/{name}")).ok());
        let local = local_mounts(thread);
        // The mount of a root directory that `chroot` has set is not listed.
        let mounts = root
            .iter()
            .filter_map(mount_of)
            .chain(executable.iter().filter_map(mount_of).filter(|mount| local.contains(mount)))
            .collect();
        let identity = |root: &File| root.metadata().ok().map(|root| (root.dev(), root.ino()));
        let own = File::open("/").ok().and_then(|root| identity(&root));
        Self { mounts, root: root.filter(|root| identity(root) != own), ..Self::default() }
    }

    /// Where a container keeps its separate debug files.
    pub fn debug_directories(&self) -> Vec<PathBuf> {
        Vec::from_iter(
            self.root
                .iter()
                .map(|root| format!("/proc/self/fd/{}/usr/lib/debug", root.as_raw_fd()).into()),
        )
    }

    /// Opens the files of code that process `pid` has mapped.
    pub fn add_from(&mut self, pid: u32) -> Option<()> {
        let pid = live_thread(pid);
        let maps = Process::new(pid as i32).ok()?.maps().ok()?;
        for map in maps.iter().filter(|map| map.perms.contains(MMPermissions::EXECUTE)) {
            let MMapPath::Path(path) = &map.pathname else { continue };
            if !self.seen.contains(&(map.dev, map.inode)) && self.has_room() {
                let Some(file) = open(pid, map, path) else { continue };
                self.seen.insert((map.dev, map.inode));
                self.files.extend(Some(file).filter(|file| {
                    mount_of(file).is_some_and(|mount| self.mounts.contains(&mount))
                }));
            }
        }
        Some(())
    }

    /// The same files, with descriptors of their own.
    pub fn copy(&self) -> Self {
        let files = self.files.iter().filter_map(|file| file.try_clone().ok()).collect();
        let root = self.root.as_ref().and_then(|root| root.try_clone().ok());
        Self { files, root, ..Self::default() }
    }

    fn has_room(&self) -> bool {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        (self.files.len() as u64) < MAX_FILES.min(limit.saturating_sub(SPARE_DESCRIPTORS) / 2)
    }
}

fn local_mounts(pid: u32) -> HashSet<i32> {
    let mounts = Process::new(pid as i32).and_then(|one| one.mountinfo()).into_iter().flatten();
    let local = mounts.filter(|mount| {
        !NETWORK_FILE_SYSTEMS.iter().any(|prefix| mount.fs_type.starts_with(prefix))
    });
    local.map(|mount| mount.mnt_id).collect()
}

fn mount_of(file: &File) -> Option<i32> {
    let details =
        std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    details.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok())
}

/// The wrong file does no harm here: each is checked against what the agent noted before it is
/// used.
fn open(pid: u32, map: &MemoryMap, path: &Path) -> Option<File> {
    let (process, (start, end)) = (PathBuf::from(format!("/proc/{pid}")), map.address);
    let executable = process.join("exe");
    let is_executable = executable.read_link().is_ok_and(|target| target == path);
    // Only root may follow the first link. Like the second, it leads even to a deleted file.
    let ways = [
        Some(process.join(format!("map_files/{start:x}-{end:x}"))),
        is_executable.then_some(executable),
        path.strip_prefix("/").ok().map(|path| process.join("root").join(path)),
    ];
    let mut regular = ways.into_iter().flatten().filter(|way| way.is_file());
    regular.find_map(|way| File::options().read(true).custom_flags(libc::O_NONBLOCK).open(way).ok())
}
