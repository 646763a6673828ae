//! Keeping track of a recording's processes and threads, and choosing which to sample in each round.

use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use lockprof_profile::live::{self, Arena, Entry, Gap, GapKind, Id, Record, Word};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::agentless::{self, Family};
use crate::process::Process;
use crate::tables::Tables;
use crate::task::Task;
use crate::thread::{Outcome, Sampler, Thread};
use crate::watch::{Program, Watcher};

/// The most threads whose files are read in one round. Later rounds go on from where it ended.
const READS_PER_ROUND: usize = 64;
/// The most rounds that a thread which stays asleep is left unread for, if there are many threads.
const LONGEST_STRIDE: usize = 32;
/// How often one process is searched for threads that the agent does not know.
const SEARCH_INTERVAL_NS: u64 = 50_000_000;
/// The most such threads, in a recording, that get records.
const MAX_ADOPTED: usize = 16_384;

pub struct Recording<'a> {
    sampler: Sampler<'a>,
    watcher: Watcher<'a>,
    /// By pid. A later program in the same process replaces an earlier one.
    processes: FxHashMap<u32, Process<'a>>,
    threads: Vec<Thread<'a>>,
    /// The next thread to sample.
    cursor: usize,
    /// The latest records that have been seen in the agent's two lists.
    latest: [u64; 2],
    last_round: u64,
    /// The processes that are still to be searched in this pass, and when the next one is due.
    to_search: Vec<u32>,
    next_search: u64,
    /// Threads that the agent did not know at the last search. A new thread takes a moment to tell it.
    strangers: FxHashMap<u32, FxHashSet<u32>>,
    adopted: usize,
    /// Finds the processes and threads, if there is no agent to list them.
    family: Option<Family<'a>>,
    /// The processor time of the threads that have ended.
    ended_cpu: u64,
}

/// The records that were added to a list since it started with `latest`, oldest first.
fn added<'a, R: Record>(
    arena: Arena<'a>,
    head: &Word,
    latest: &mut u64,
    previous: fn(&R) -> &Word,
) -> Vec<Entry<'a, R>> {
    let (first, mut seen) = (head.front::<R>(), FxHashSet::default());
    let known = std::mem::replace(latest, first.map_or(0, Id::bits));
    // The program can overwrite the tables, and so make a loop.
    let mut get = |id: Option<Id<R>>| {
        arena.get(id.filter(|id| id.bits() != known && seen.insert(id.bits()))?)
    };
    let mut all = Vec::from_iter(get(first));
    while let Some(next) = all.last().and_then(|last| get(previous(last).id())) {
        all.push(next);
    }
    all.reverse();
    all
}

fn cpu(of_ended: u64, threads: &[Thread]) -> u64 {
    threads.iter().map(|thread| thread.record.cpu.get()).fold(of_ended, u64::saturating_add)
}

impl<'a> Recording<'a> {
    /// `root` is the process to start from, if there is no agent.
    pub fn new(tables: Tables<'a>, root: Option<u32>) -> Self {
        let (
            unwinder,
            calls,
            processors,
            clocks,
            own_ids,
            processes,
            threads,
            to_search,
            strangers,
        ) = Default::default();
        let (sampler, last_round) =
            (Sampler { tables, unwinder, calls, processors, clocks, own_ids }, crate::now());
        Self {
            sampler,
            watcher: Watcher::default(),
            processes,
            threads,
            cursor: 0,
            latest: [0; 2],
            last_round,
            to_search,
            next_search: 0,
            strangers,
            adopted: 0,
            family: root.map(Family::new),
            ended_cpu: 0,
        }
    }

    pub fn thread_count(&self) -> usize {
        self.threads.len()
    }

    /// How many samples have had their holders looked for.
    pub fn resolved(&self) -> u64 {
        self.watcher.resolved
    }

    /// Whether threads have lately been waiting for locks.
    pub fn is_contended(&self) -> bool {
        self.threads
            .iter()
            .take(READS_PER_ROUND)
            .any(|thread| thread.awaits_holder(self.sampler.tables.arena))
            || self.watcher.is_watching()
    }

    fn watch<T>(&mut self, work: impl FnOnce(&mut Watcher<'a>, &mut Program<'_, 'a>) -> T) -> T {
        let Self { watcher, threads, processes, sampler, .. } = self;
        work(watcher, &mut Program { threads, processes, sampler })
    }

    /// Returns false if `stop` has become readable or been closed.
    pub fn pause(&mut self, pause: Duration, stop: BorrowedFd) -> bool {
        self.watch(|watcher, program| watcher.pause(program, pause, stop))
    }

    /// Takes one round of samples.
    pub fn sample(&mut self) {
        let now = crate::now();
        let round_ns = now - std::mem::replace(&mut self.last_round, now);
        // The observer may be keeping a thread off its processor, and so changing who waits. This cannot be put off.
        self.watch(|watcher, program| watcher.begin_round(program, round_ns));
        self.find_threads(now);
        let longest_stride = (1 + self.threads.len() / READS_PER_ROUND).min(LONGEST_STRIDE) as u32;
        let mut reads = 0;
        for _ in 0..self.threads.len() {
            self.cursor %= self.threads.len();
            let thread = &mut self.threads[self.cursor];
            thread.task.keeps_files = longest_stride == 1;
            let process = self.processes.get_mut(&thread.task.pid);
            let process =
                process.filter(|process| thread.record.process.id() == Some(process.record.id));
            match process.map_or(Outcome::Ended, |process| {
                thread.sample(process, &mut self.sampler, round_ns, longest_stride)
            }) {
                Outcome::Ended => {
                    let thread = self.threads.swap_remove(self.cursor);
                    self.ended_cpu = self.ended_cpu.saturating_add(thread.record.cpu.get());
                    thread.end(crate::now());
                }
                outcome => {
                    if matches!(outcome, Outcome::Read) {
                        reads += 1;
                        let index = self.cursor;
                        self.watch(|watcher, program| {
                            watcher.note_thread(program, index, round_ns)
                        });
                    }
                    self.cursor += 1;
                }
            }
            if reads == READS_PER_ROUND {
                break;
            }
        }
    }

    pub fn finish(mut self) {
        self.watch(Watcher::finish);
        for thread in &mut self.threads {
            if let Some(process) =
                self.processes.get_mut(&thread.task.pid).filter(|_| self.family.is_some())
            {
                thread.sample_last(process, &mut self.sampler);
            }
            thread.finish(crate::now());
        }
        if let Some(family) = &mut self.family {
            family.finish(
                &mut self.sampler.tables,
                cpu(self.ended_cpu, &self.threads),
                self.adopted > 0,
            );
        }
    }

    pub fn search_now(&mut self) {
        self.family.iter_mut().for_each(Family::make_search_due);
        self.find_threads(crate::now());
    }

    fn find_threads(&mut self, now: u64) {
        let Some(family) = &mut self.family else {
            self.add_new();
            if now >= self.next_search {
                self.search_next_process();
                self.next_search = now + SEARCH_INTERVAL_NS.max(200 * (crate::now() - now));
            }
            return;
        };
        let found = family.search(&mut self.sampler.tables, || cpu(self.ended_cpu, &self.threads));
        let mut known = FxHashSet::default();
        if !found.is_empty() {
            let alive = FxHashSet::from_iter(self.threads.iter().map(|thread| thread.task.pid));
            self.processes.retain(|pid, _| alive.contains(pid));
            known.extend(
                self.threads.iter().map(|thread| (thread.record.process.get(), thread.task.tid)),
            );
        }
        // A listing can miss a thread while another ends, so that it seems new in the next.
        let new =
            found.into_iter().filter(|one| !known.contains(&(one.process.id.bits(), one.task.tid)));
        for agentless::Found { process: record, task, since } in new {
            if self.processes.get(&task.pid).is_none_or(|known| known.record.id != record.id) {
                self.processes
                    .insert(task.pid, Process { next_check: Some(0), ..Process::new(record) });
            }
            self.adopt(record.id, task, Some(since));
        }
        // The recorder keeps each process's files open, and a process may have loaded more.
        for process in self.processes.values_mut() {
            if process.space.as_mut().is_some_and(|space| std::mem::take(&mut space.has_new_module))
            {
                self.sampler.tables.announce(process.pid);
            }
        }
    }

    fn add_new(&mut self) {
        let (arena, [latest_process, latest_thread]) =
            (self.sampler.tables.arena, &mut self.latest);
        // A thread is listed after its process, so this order finds the process of every thread.
        let threads =
            added(arena, &arena.header().latest_thread, latest_thread, |one: &live::Thread| {
                &one.previous
            });
        for record in
            added(arena, &arena.header().latest_process, latest_process, |one: &live::Process| {
                &one.previous
            })
        {
            let pid = record.pid.get() as u32;
            if record.is_foreign.get() != 0 {
                self.sampler.tables.log.push_with(&[&arena.bytes(record)], |new: &Gap| {
                    GapKind::OtherNamespace.store(&new.kind)
                });
            } else {
                self.processes.insert(pid, Process::new(record));
            }
        }
        for record in threads {
            let Some(process) = record.process.id::<live::Process>().and_then(|id| arena.get(id))
            else {
                continue;
            };
            let task = Task::new(process.pid.get() as u32, record.tid.get() as u32);
            if self.adopted > 0 {
                self.threads.retain(|known| !known.is_adopted || known.task.tid != task.tid);
            }
            self.threads.push(Thread::new(record, task, false));
        }
    }

    /// Forgets a process that has gone, or gives records to its threads that the agent does not know.
    fn search_next_process(&mut self) -> Option<()> {
        if self.to_search.len() != 1 {
            self.forget_ended_processes();
        }
        if self.to_search.is_empty() {
            self.to_search.extend(self.processes.keys());
        }
        let pid = self.to_search.pop()?;
        let (id, directory) = (self.processes.get(&pid)?.record.id, format!("/proc/{pid}/task"));
        let earlier = self.strangers.remove(&pid).unwrap_or_default();
        let own = self
            .threads
            .iter()
            .filter(|one| one.task.pid == pid && (one.is_adopted || one.record.started.get() != 0));
        let known = FxHashSet::from_iter(own.map(|one| one.record.tid.get() as u32));
        // The directory has two links, and one more for each thread.
        (std::fs::metadata(&directory).ok()?.nlink() > 2 + known.len() as u64).then_some(())?;
        let tids = std::fs::read_dir(directory)
            .ok()?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let (old, new): (FxHashSet<u32>, _) =
            tids.filter(|tid| !known.contains(tid)).partition(|tid| earlier.contains(tid));
        self.strangers.insert(pid, new);
        old.into_iter().for_each(|tid| _ = self.adopt(id, Task::new(pid, tid), None));
        Some(())
    }

    fn forget_ended_processes(&mut self) {
        let with_threads = FxHashSet::from_iter(
            self.threads
                .iter()
                .filter(|one| one.record.is_pooled.get() == 0)
                .map(|one| one.task.pid),
        );
        self.processes.retain(|&pid, process| {
            with_threads.contains(&pid)
                || process.record.ended.get() == 0 && Task::new(pid, pid).state().is_some()
        });
        self.strangers.retain(|pid, _| self.processes.contains_key(pid));
    }

    /// If there is no agent, `since` is when the thread can first have been missed.
    fn adopt(&mut self, process: Id<live::Process>, task: Task, since: Option<u64>) -> Option<()> {
        let status = task.status().filter(|status| status.state != 'Z')?;
        if self.adopted == MAX_ADOPTED {
            self.sampler.tables.arena.header().dropped_records.add_shared(since.is_some().into());
            return None;
        }
        let record = self.sampler.tables.log.push(|new: &live::Thread| {
            new.process.set_id(process);
            new.tid.set(task.tid.into());
            new.count.set(1);
            new.set_name(crate::task::padded(&status.comm));
        })?;
        self.adopted += 1;
        let mut thread = Thread::new(record, task, true);
        since.inspect(|&since| thread.do_without_agent(agentless::start_of(&status), since));
        self.threads.push(thread);
        Some(())
    }
}
