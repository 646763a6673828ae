//! What `/proc` says of other processes.

use procfs::FromRead;
use procfs::process::{Stat, all_processes};

fn stat(pid: u32) -> Option<Stat> {
    Stat::from_file(format!("/proc/{pid}/stat")).ok()
}

/// A zombie, which has ended but has not been waited for, is not running.
pub fn is_running(pid: u32) -> bool {
    stat(pid).is_some_and(|stat| !matches!(stat.state, 'Z' | 'X'))
}

pub fn parent(pid: u32) -> Option<u32> {
    stat(pid)?.ppid.try_into().ok()
}

/// The children of this process, including zombies.
pub fn children() -> Vec<u32> {
    let stats =
        all_processes().into_iter().flatten().filter_map(|process| process.ok()?.stat().ok());
    stats
        .filter(|stat| stat.ppid as u32 == std::process::id())
        .map(|stat| stat.pid as u32)
        .collect()
}
