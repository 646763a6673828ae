//! Finding a process's threads and descendants, and noticing when one of them starts another program.

use std::fs;
use std::time::Duration;

use lockprof_profile::live::{self, Entry, Gap, GapKind};
use nix::time::ClockId;
use nix::unistd::Pid;
use procfs::FromRead;
use procfs::process::Stat;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::tables::Tables;
use crate::task::Task;

/// Searches take at most one part in this many of a processor.
const SEARCH_FACTOR: u64 = 100;
/// There is a search this often even if the system seems to have started no thread, and in every round
/// for this long after a process was found, since it may be about to call `exec`.
const LONGEST_GAP_NS: u64 = 1_000_000_000;
const YOUTH_NS: u64 = 200_000_000;
/// The kernel cuts a name to this length.
const NAME_BYTES: usize = 15;
/// It is reported if threads that ended unseen have used this much processor time, and one part in
/// this many of the total.
const NOTABLE_UNSEEN: (u64, u64) = (300_000_000, 5);
/// Every thread's own total has been read again within this time.
const CATCHING_UP_NS: u64 = 8_000_000_000;

/// A thread that has no record yet.
pub struct Found<'a> {
    pub process: Entry<'a, live::Process>,
    pub task: Task,
    /// The earliest time at which it can have started without being found.
    pub since: u64,
}

struct Member<'a> {
    record: Entry<'a, live::Process>,
    /// In ticks since boot. With its id, that names a process for good.
    started: u64,
    /// What the kernel told its program at the start, which differs after an `exec`.
    auxiliary: Vec<u8>,
    tids: FxHashSet<u32>,
    /// Its processor time with that of the children it has waited for: when it was found, and lately.
    used: (u64, u64),
}

#[derive(Default)]
pub struct Family<'a> {
    members: FxHashMap<u32, Member<'a>>,
    /// The process to start from, until the first search.
    root: Option<u32>,
    /// The other processes of the system, at the last search.
    strangers: FxHashSet<u32>,
    /// Hashes of what the kernel told the members' programs. A child of `fork` has its parent's.
    lineages: FxHashSet<u64>,
    /// The id that the system had last given out.
    latest_id: String,
    last_search: u64,
    next_search: u64,
    young_until: u64,
    /// The processor time that the members which have ended had used before they were found.
    used_earlier: u64,
    /// The most processor time that the members are known to have used: now, and at the last check, with its time.
    used: u64,
    checked: (u64, u64),
    has_reported_unseen: bool,
}

fn numbers_in(directory: &str) -> FxHashSet<u32> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect()
}

fn stat(pid: u32) -> Option<Stat> {
    Stat::from_file(format!("/proc/{pid}/stat")).ok()
}

pub fn ticks_to_ns(ticks: u64) -> u64 {
    ticks * (1_000_000_000 / procfs::ticks_per_second())
}

/// When a thread or process started, on the monotonic clock. It may be a tick too early.
pub fn start_of(stat: &Stat) -> u64 {
    let age =
        crate::read_clock(ClockId::CLOCK_BOOTTIME).saturating_sub(ticks_to_ns(stat.starttime));
    crate::now().saturating_sub(age)
}

fn used(pid: u32, stat: &Stat) -> u64 {
    let own = ClockId::pid_cpu_clock_id(Pid::from_raw(pid as i32)).and_then(ClockId::now);
    own.map_or(0, |time| Duration::from(time).as_nanos() as u64)
        + ticks_to_ns((stat.cutime + stat.cstime).max(0) as u64)
}

fn auxiliary(pid: u32) -> Vec<u8> {
    fs::read(format!("/proc/{pid}/auxv")).unwrap_or_default()
}

fn lineage(auxiliary: &[u8]) -> u64 {
    std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, auxiliary)
}

/// A server's main process has the same lineage as the worker that is being recorded, and so have its other workers.
fn has_twin_as_parent(pid: u32, stat: &Stat) -> bool {
    auxiliary(stat.ppid as u32) == auxiliary(pid)
}

/// Whether `parent` may have adopted an orphan of ours: it is the first process, or an ancestor other than our parent.
fn has_adopted(parent: u32) -> bool {
    let ancestors =
        std::iter::successors(Some(std::process::id()), |&pid| Some(stat(pid)?.ppid as u32));
    parent == 1 || ancestors.skip(2).take(64).any(|pid| pid == parent)
}

fn command_name(tables: &Tables) -> Option<Vec<u8>> {
    let command = tables.arena.bytes(tables.arena.records::<live::Command>().next()?);
    command.split(|&byte| byte == 0).next().map(Vec::from)
}

fn new_record<'a>(
    pid: u32,
    stat: &Stat,
    tables: &mut Tables<'a>,
) -> Option<Entry<'a, live::Process>> {
    tables.announce(pid);
    tables.log.push_with(&[stat.comm.as_bytes()], |new: &live::Process| {
        new.pid.set(pid.into());
        new.started.set(crate::now());
    })
}

impl<'a> Family<'a> {
    pub fn new(root: u32) -> Self {
        Self { root: Some(root), ..Self::default() }
    }

    pub fn make_search_due(&mut self) {
        (self.next_search, self.latest_id) = Default::default();
    }

    /// Returns the new threads, if a search is due. `seen_ns` gives the processor time of those so far.
    pub fn search(
        &mut self,
        tables: &mut Tables<'a>,
        seen_ns: impl FnOnce() -> u64,
    ) -> Vec<Found<'a>> {
        let now = crate::now();
        if now < self.next_search {
            return Vec::new();
        }
        let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
        let latest_id = load.split_whitespace().next_back().unwrap_or_default();
        if latest_id == self.latest_id
            && now >= self.young_until
            && now - self.last_search < LONGEST_GAP_NS
        {
            return Vec::new();
        }
        let spent = || crate::read_clock(ClockId::CLOCK_THREAD_CPUTIME_ID);
        let (before, is_first) = (spent(), self.root.is_some());
        self.latest_id = latest_id.into();
        let since =
            std::mem::replace(&mut self.last_search, now).max(tables.arena.header().started.get());
        self.review_members(tables);
        self.add_members(tables);
        let all = self.members.values().map(|member| member.used.1 - member.used.0).sum::<u64>();
        self.used = self.used.max(all.saturating_sub(self.used_earlier));
        if now - self.checked.1 > CATCHING_UP_NS {
            let (earlier, _) = std::mem::replace(&mut self.checked, (self.used, now));
            self.report_unseen(tables, earlier, seen_ns());
        }
        let mut found = Vec::new();
        for (&pid, member) in &mut self.members {
            let known =
                std::mem::replace(&mut member.tids, numbers_in(&format!("/proc/{pid}/task")));
            let new = member.tids.difference(&known);
            found.extend(new.map(|&tid| Found {
                process: member.record,
                task: Task::new(pid, tid),
                since,
            }));
        }
        // The first search reads every process of the system, and later ones only those that are new.
        self.next_search = if is_first { 0 } else { now + SEARCH_FACTOR * (spent() - before) };
        found
    }

    /// Forgets the processes that have gone, and gives a new record to each that runs a new program.
    fn review_members(&mut self, tables: &mut Tables<'a>) {
        self.members.retain(|&pid, member| {
            let Some(stat) = stat(pid).filter(|stat| stat.starttime == member.started) else {
                self.used_earlier += member.used.0;
                return false;
            };
            member.used.1 = member.used.1.max(used(pid, &stat));
            let auxiliary = auxiliary(pid);
            if !auxiliary.is_empty()
                && auxiliary != member.auxiliary
                && let Some(record) = new_record(pid, &stat, tables)
            {
                (member.record, member.auxiliary, member.tids) =
                    (record, auxiliary, FxHashSet::default());
                self.young_until = crate::now() + YOUTH_NS;
            }
            true
        });
    }

    fn add_members(&mut self, tables: &mut Tables<'a>) {
        let all = numbers_in("/proc");
        let is_new = |pid: &&u32| !self.strangers.contains(pid) && !self.members.contains_key(pid);
        let new = all.iter().filter(is_new).filter(|&&pid| pid != std::process::id());
        let mut new = Vec::from_iter(new.filter_map(|&pid| Some((pid, stat(pid)?))));
        let root = self.root.take();
        // A child may come before its parent, since ids wrap around.
        while let Some(index) = new
            .iter()
            .position(|(pid, stat)| {
                Some(*pid) == root || self.members.contains_key(&(stat.ppid as u32))
            })
            .or_else(|| new.iter().position(|(pid, stat)| self.is_orphan(*pid, stat, tables)))
        {
            let (pid, stat) = new.swap_remove(index);
            let Some(record) = new_record(pid, &stat, tables) else { continue };
            let is_older = start_of(&stat) + ticks_to_ns(1) < tables.arena.header().started.get();
            let used = used(pid, &stat);
            let used = (if is_older { used } else { 0 }, used);
            self.members.insert(
                pid,
                Member {
                    record,
                    started: stat.starttime,
                    auxiliary: auxiliary(pid),
                    tids: FxHashSet::default(),
                    used,
                },
            );
            self.young_until = crate::now() + if is_older { 0 } else { YOUTH_NS };
        }
        let read = self.members.values().filter(|member| !member.auxiliary.is_empty());
        self.lineages.extend(read.map(|member| lineage(&member.auxiliary)));
        self.strangers = all.into_iter().filter(|pid| !self.members.contains_key(pid)).collect();
    }

    /// Whether a process is a member's child whose parent ended before it was found, as a daemon's does.
    fn is_orphan(&self, pid: u32, stat: &Stat, tables: &Tables) -> bool {
        let (began, started) =
            (tables.arena.header().started.get(), start_of(stat) + ticks_to_ns(1));
        let has_commands_name = || {
            let path = command_name(tables).unwrap_or_default();
            let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
            name.get(..NAME_BYTES).unwrap_or(name) == stat.comm.as_bytes()
        };
        // If the first process was gone before it could be read, only its name is known.
        started >= began
            && match self.lineages.is_empty() {
                true => {
                    has_adopted(stat.ppid as u32)
                        && started < began + YOUTH_NS
                        && has_commands_name()
                }
                false => {
                    self.lineages.contains(&lineage(&auxiliary(pid)))
                        && !has_twin_as_parent(pid, stat)
                }
            }
    }

    /// Call once every thread has had its last sample. `has_threads` says whether any was found at all.
    pub fn finish(&mut self, tables: &mut Tables<'a>, seen_ns: u64, has_threads: bool) {
        self.report_unseen(tables, if has_threads { self.used } else { u64::MAX }, seen_ns);
    }

    /// A thread that starts and ends between two searches is not seen, and nor is its waiting.
    fn report_unseen(&mut self, tables: &mut Tables<'a>, all_ns: u64, seen_ns: u64) -> Option<()> {
        let is_notable =
            all_ns.saturating_sub(seen_ns) > NOTABLE_UNSEEN.0.max(all_ns / NOTABLE_UNSEEN.1);
        (is_notable && !std::mem::replace(&mut self.has_reported_unseen, true)).then_some(())?;
        let name = &command_name(tables)?[..];
        tables.log.push_with(&[name], |new: &Gap| GapKind::ShortThreads.store(&new.kind)).map(drop)
    }
}
