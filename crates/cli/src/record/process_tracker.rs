//! When each process was last seen running. One that is killed cannot say when it ended, and the
//! waits that it leaves open last until then.

use std::collections::{HashMap, HashSet};

use lockprof_profile::live::Arena;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::live::LiveFile;
use super::mapped_files::MappedFiles;
use crate::processes::is_running;

/// With more than twice this many processes, only the cheaper `kill` test is used, which counts a
/// zombie as running.
const FEW: usize = 16;
const QUIET_POLLS: u32 = 25;

#[derive(Default)]
pub struct ProcessTracker {
    births: u64,
    /// How many times in a row there has been one process, and no new one.
    quiet: u32,
    living: HashSet<u32>,
    last_seen: HashMap<u32, u64>,
    pub mapped: MappedFiles,
}

impl ProcessTracker {
    pub fn new() -> Self {
        Self { mapped: MappedFiles::new(), ..Self::default() }
    }

    /// For a process that is running already.
    pub fn attached_to(pid: u32) -> Self {
        Self { mapped: MappedFiles::of_process(pid), ..Self::default() }
    }

    pub fn update(&mut self, live: &LiveFile) {
        let page = live.read(1).unwrap_or_default();
        let mut with_new_code = Vec::new();
        if let Some(header) = Arena::open(&page).map(Arena::header) {
            let (count, ring) = (header.births.get(), &header.newborn);
            let pids_from = |first: u64| {
                let entries = first.max(count.saturating_sub(ring.len() as u64))..count;
                let pids = entries.map(|entry| ring[entry as usize % ring.len()].get() as u32);
                pids.filter(|&pid| pid as i32 > 0)
            };
            // An entry is counted before it is written, so the last few are read again.
            self.living.extend(pids_from(self.births.saturating_sub(FEW as u64)));
            with_new_code.extend(pids_from(self.births));
            let is_quiet = self.births == count && self.living.len() <= 1;
            self.quiet = if is_quiet { self.quiet.saturating_add(1) } else { 0 };
            self.births = count;
        }
        let (now, are_many) = (super::now(), self.living.len() > 2 * FEW);
        self.living.retain(|&pid| {
            kill(Pid::from_raw(pid as i32), None) != Err(Errno::ESRCH)
                && (are_many || is_running(pid))
        });
        self.last_seen.extend(self.living.iter().map(|&pid| (pid, now)));
        // Reading a process's mappings is slow, so of many processes only the latest are read.
        let mut unread = self.living.clone();
        for pid in with_new_code.into_iter().rev().filter(|pid| unread.remove(pid)).take(FEW) {
            self.mapped.add_from(pid);
        }
    }

    /// What it knows so far, for another thread to make a profile with.
    pub fn copy(&self) -> Self {
        Self { last_seen: self.last_seen.clone(), mapped: self.mapped.copy(), ..Self::default() }
    }

    pub fn is_quiet(&self) -> bool {
        self.quiet >= QUIET_POLLS
    }

    pub fn last_seen(&self, pid: u32) -> Option<u64> {
        self.last_seen.get(&pid).copied()
    }
}
