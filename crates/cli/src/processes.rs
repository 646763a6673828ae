//! What `/proc` says of other processes.

/// A field of `/proc/PID/stat`, counted from the one after the name.
fn status_field(pid: u32, index: usize) -> Option<String> {
    let status = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = status.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(index).map(Into::into)
}

/// A process that has ended but has not been waited for is not running.
pub fn is_running(pid: u32) -> bool {
    status_field(pid, 0).is_some_and(|state| state != "Z" && state != "X")
}

pub fn parent(pid: u32) -> Option<u32> {
    status_field(pid, 1)?.parse().ok()
}

/// Ours, whether running or not yet waited for.
pub fn children() -> Vec<u32> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|&pid| parent(pid) == Some(std::process::id())).collect()
}
