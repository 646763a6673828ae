//! What `/proc` says of other processes.

use procfs::FromRead;
use procfs::process::{Process, Stat, Status, all_processes};

fn stat(pid: u32) -> Option<Stat> {
    Stat::from_file(format!("/proc/{pid}/stat")).ok()
}

/// A zombie, which has ended but has not been waited for, is not running.
pub fn is_running(pid: u32) -> bool {
    stat(pid).is_some_and(|stat| stat.num_threads > 1 || is_alive(&stat))
}

fn is_alive(thread: &Stat) -> bool {
    !matches!(thread.state, 'Z' | 'X')
}

/// The id under which `/proc` has a process's files. Its own are empty once its first thread has ended.
pub fn live_thread(pid: u32) -> u32 {
    let other = || {
        let mut tasks = Process::new(pid as i32).ok()?.tasks().ok()?.flatten();
        tasks.find(|task| task.stat().is_ok_and(|stat| is_alive(&stat))).map(|task| task.tid as u32)
    };
    stat(pid).filter(|first| !is_alive(first)).and_then(|_| other()).unwrap_or(pid)
}

/// procfs refuses the file if the thread's name is not UTF-8.
pub fn status(pid: u32) -> Option<Status> {
    Status::from_read(
        String::from_utf8_lossy(&std::fs::read(format!("/proc/{pid}/status")).ok()?).as_bytes(),
    )
    .ok()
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
