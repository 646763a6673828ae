//! Sampling one thread.
//!
//! Each sample stands for the time since the thread's last one. The analysis scales the samples to
//! the thread's exact totals, so they need only be in the right proportions.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use lockprof_profile::live::{
    self, Entry, Gap, GapKind, Id, LoopShape, Node, Sleep, SleepKind, Span, SpanKind,
};

use crate::agentless::{Clocks, Counts, WorkSampler};
use crate::calls::Calls;
use crate::code::Loop;
use crate::loops::Reader;
use crate::process::Process;
use crate::processors::Processors;
use crate::tables::{Reason, Tables};
use crate::task::{Asleep, Task, Totals};
use crate::unwind::Unwinder;

/// One refusal may only mean that the process is ending.
const REFUSALS_TO_REPORT: u32 = 4;
const DORMANT_NS: u64 = 10_000_000;
/// A thread that is woken on an idle processor runs within this time.
const WAKING_NS: u64 = 50_000;

/// What sampling any thread needs.
pub struct Sampler<'a> {
    pub tables: Tables<'a>,
    pub unwinder: Unwinder,
    pub calls: Calls,
    pub processors: Processors,
    pub clocks: Clocks,
    /// The ids by which threads know themselves, as far as those have been needed.
    pub own_ids: rustc_hash::FxHashMap<Id<live::Thread>, u32>,
}

impl<'t> Sampler<'t> {
    pub fn reader<'a>(
        &'a mut self,
        process: &'a mut Process,
        task: &'a Task,
    ) -> Option<Reader<'a, 't>> {
        let (yield_hook, space) = (process.record.yield_hook.get(), process.space(task).ok()?);
        Some(Reader {
            space,
            task,
            modules: &mut self.unwinder.modules,
            tables: &mut self.tables,
            yield_hook,
        })
    }
}

/// A wait that may be for a lock which no hook sees.
#[derive(Clone)]
pub struct Suspect {
    pub polling: Option<Rc<Loop>>,
    pub futex: Option<u64>,
    /// For a sleeping thread: where, its context, and how long that took to read.
    pub asleep: Option<(Asleep, Id<Node>, u64)>,
}

/// What a sample found.
#[derive(Clone, Copy, Default)]
enum Found<'a> {
    /// The thread ran while it was being read, or could not be read.
    #[default]
    Nothing,
    /// Or runnable.
    Running,
    /// In a wait that the agent is timing, which began at this time.
    AsleepInWait(u64),
    RunningInWait,
    Asleep(Entry<'a, Sleep>),
}

/// What a thread needs if its program has no agent.
#[derive(Default)]
struct Agentless {
    work: WorkSampler,
    counts: Counts,
    /// When it started, if that was during the recording.
    born: Option<u64>,
}

pub struct Thread<'a> {
    pub record: Entry<'a, live::Thread>,
    pub task: Task,
    /// Whether the agent does not know this thread, so that the record is the observer's own.
    pub is_adopted: bool,
    agentless: Option<Agentless>,
    /// When the thread that the record now stands for started.
    started: u64,
    last_sampled: Option<u64>,
    found: Found<'a>,
    /// The last sleep whose stack was read, with a hash of its call, stack pointer and address.
    last_sleep: Option<(u64, Entry<'a, Sleep>)>,
    /// The sleep that it is in, if that has been logged.
    logged: Option<Entry<'a, Span>>,
    long_sleep: crate::long_sleep::LongSleep<'a>,
    pub suspect: Option<Suspect>,
    /// When it was last found to have run.
    pub last_active: u64,
    /// The agent's sample at the last look.
    sampled: u64,
    totals: Option<Totals>,
    /// A thread that stays asleep is read in one round of this many, of which some are left to skip.
    stride: u32,
    rounds_to_skip: u32,
}

pub enum Outcome {
    /// Nothing had to be read.
    Skipped,
    Read,
    Ended,
}

impl<'a> Thread<'a> {
    pub fn new(record: Entry<'a, live::Thread>, task: Task, is_adopted: bool) -> Self {
        let (started, last_sampled, found, totals) = Default::default();
        Self {
            record,
            task,
            is_adopted,
            agentless: None,
            started,
            last_sampled,
            found,
            last_sleep: None,
            logged: None,
            long_sleep: Default::default(),
            suspect: None,
            last_active: 0,
            sampled: 0,
            totals,
            stride: 1,
            rounds_to_skip: 0,
        }
    }

    /// The thread `started` at that time or up to a tick later, and has not been looked for `since` this one.
    pub fn do_without_agent(&mut self, started: u64, since: u64) {
        const TICK_NS: u64 = 10_000_000;
        let born = (started + TICK_NS >= since)
            .then(|| (started + TICK_NS / 2).max(since).min(crate::now()));
        self.record.first_started.set(born.unwrap_or_else(crate::now));
        self.agentless = Some(Agentless { born, ..Agentless::default() });
    }

    fn born(&self) -> Option<u64> {
        self.agentless.as_ref()?.born
    }

    /// `round_ns` is the time since the last round, and `longest_stride` the most rounds to skip.
    pub fn sample(
        &mut self,
        process: &mut Process,
        sampler: &mut Sampler<'a>,
        round_ns: u64,
        longest_stride: u32,
    ) -> Outcome {
        if let Some(left) = self.rounds_to_skip.checked_sub(1) {
            self.rounds_to_skip = left;
            return Outcome::Skipped;
        }
        let (started, waiting_since) = (self.record.started.get(), self.record.waiting_since.get());
        if started == 0 && !self.is_adopted {
            // A record that many short threads share will be used again.
            return if self.record.is_pooled.get() != 0 {
                Outcome::Skipped
            } else {
                Outcome::Ended
            };
        }
        if started != self.started {
            let task = Task::new(process.pid, self.record.tid.get() as u32);
            *self = Self { started, ..Self::new(self.record, task, false) };
        }
        let (now, is_in_same_wait) = (
            crate::now(),
            matches!(self.found, Found::AsleepInWait(since) if since == waiting_since),
        );
        // Of many threads, those that stay in one wait are not worth reading at all.
        let before = self.found;
        let is_unchanged = match is_in_same_wait && longest_stride > 1 {
            true => Ok(true),
            false => self.read(process, sampler, waiting_since, now),
        };
        let is_unchanged = match is_unchanged {
            Ok(is_unchanged) => is_unchanged,
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                note_refusal(process, &mut sampler.tables);
                self.found = Found::Nothing;
                false
            }
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    || error.raw_os_error() == Some(libc::ESRCH) =>
            {
                return if self.record.is_pooled.get() != 0 {
                    Outcome::Read
                } else {
                    Outcome::Ended
                };
            }
            Err(_) => false,
        };

        // A thread that lives for less than a round is seen only by chance, so it stands for others.
        let age =
            now.saturating_sub(if self.is_adopted { self.born().unwrap_or(now) } else { started });
        let elapsed = self.last_sampled.replace(now).map(|last| now - last);
        let weight = elapsed.unwrap_or(age.max(round_ns));
        if !matches!(self.found, Found::Nothing) {
            self.record.observed.add(elapsed.unwrap_or(age));
        }
        if self.is_adopted {
            self.record.lifetime.add(elapsed.unwrap_or(age));
        }
        // After skipped rounds, the change came half-way through on average.
        let earlier = if self.stride > 1 { weight / 2 } else { 0 };
        self.charge(before, earlier);
        self.charge(self.found, weight - earlier);
        self.log_sleep(&mut sampler.tables, is_unchanged, weight - earlier, now);
        if matches!(self.found, Found::Running) {
            sampler.processors.note(self.task.tid, &sampler.tables.arena.header().processors);
        }
        self.stride = if is_unchanged { (2 * self.stride).min(longest_stride) } else { 1 };
        self.rounds_to_skip = self.stride - 1;
        if is_in_same_wait && longest_stride > 1 { Outcome::Skipped } else { Outcome::Read }
    }

    /// Without an agent, nothing else would count the time since the last round.
    pub fn sample_last(&mut self, process: &mut Process, sampler: &mut Sampler<'a>) {
        self.rounds_to_skip = 0;
        self.sample(process, sampler, 0, 1);
        if let Some(own) = &mut self.agentless {
            own.counts.update(&self.task, &self.record, !sampler.clocks.sees_kernel);
        }
    }

    pub fn end(self, now: u64) {
        self.finish(now);
        if self.agentless.is_some() {
            self.record.last_ended.set(self.last_sampled.unwrap_or(now));
        }
    }

    /// Charges the time since the last sample to what that found.
    pub fn finish(&self, now: u64) {
        let elapsed = self.last_sampled.filter(|_| self.stride > 1).map_or(0, |last| now - last);
        self.charge(self.found, elapsed);
    }

    pub fn is_asleep(&self) -> bool {
        matches!(self.found, Found::Asleep(_) | Found::AsleepInWait(_))
    }

    /// Where it is asleep or, without an agent, was last sampled at work, if that was `since` this time.
    pub fn context(&self, since: u64) -> Option<Id<Node>> {
        match self.found {
            Found::Asleep(sleep) => sleep.node.id(),
            _ => self
                .agentless
                .as_ref()?
                .work
                .latest
                .filter(|&(at, _)| at >= since)
                .map(|(_, node)| node),
        }
    }

    /// Whether it is in a wait that the agent is timing, and that is likely to be for a lock.
    pub fn awaits_holder(&self, arena: live::Arena) -> bool {
        use live::LockKind::{self, Barrier, Condition, Futex, OmpBarrier};
        let kind = || {
            let account = arena.get(self.record.waiting_account.id::<live::Account>()?)?;
            LockKind::load(&arena.get(account.lock.id::<live::Lock>()?)?.kind)
        };
        matches!(self.found, Found::AsleepInWait(_) | Found::RunningInWait)
            && match kind() {
                None | Some(Barrier | Condition | OmpBarrier) => false,
                Some(Futex | LockKind::Semaphore) => !self.is_dormant(),
                Some(_) => true,
            }
    }

    /// Whether it has slept through the last few samples.
    pub fn is_dormant(&self) -> bool {
        self.last_sampled.is_some_and(|at| at - self.last_active > DORMANT_NS)
    }

    fn log_sleep(&mut self, tables: &mut Tables<'a>, is_unchanged: bool, weight: u64, now: u64) {
        self.logged = self.logged.filter(|_| is_unchanged);
        self.record
            .sleeps_seen
            .add((matches!(self.found, Found::Asleep(_)) && !is_unchanged).into());
        if let Found::Asleep(sleep) = self.found {
            self.long_sleep.note(tables, sleep, is_unchanged, (weight, now));
        }
        match (self.found, self.logged) {
            (Found::Asleep(_), Some(logged)) => logged.to.set(now),
            (Found::Asleep(sleep), None) => {
                self.logged = tables.span(SpanKind::Sleep, sleep.id.bits(), (now, now), weight);
                self.logged.inspect(|_| self.record.logged_at.set(now));
            }
            _ => {}
        }
    }

    fn charge(&self, found: Found, ns: u64) {
        match found {
            Found::Asleep(sleep) => sleep.weight.add(ns),
            Found::RunningInWait => self.record.running_in_wait.add(ns),
            Found::Nothing | Found::Running | Found::AsleepInWait(_) => {}
        }
    }

    /// Sets `found`. Returns whether the thread has slept since its last sample.
    fn read(
        &mut self,
        process: &mut Process,
        sampler: &mut Sampler<'a>,
        waiting_since: u64,
        now: u64,
    ) -> io::Result<bool> {
        let totals = self.task.totals();
        if self.is_asleep() && totals.is_some() && totals == self.totals {
            self.agentless
                .iter_mut()
                .for_each(|own| own.work.rest(now - self.last_active, &sampler.clocks));
            return Ok(true);
        }
        self.add_totals(totals, now);
        (self.found, self.suspect, self.last_active) = (Found::Nothing, None, now);
        let asleep = self.task.asleep()?;
        process.refusals = 0;
        let waiting_since = self.record.waiting_since.get().max(waiting_since);
        self.found = match (asleep, waiting_since) {
            (None, 0) => Found::Running,
            (None, _) => Found::RunningInWait,
            // A thread that has ended, but has not been waited for, has no registers.
            (Some(Asleep { address: 0, stack_pointer: 0, .. }), _) => {
                return Err(ErrorKind::NotFound.into());
            }
            (Some(at), 0) => {
                self.read_stack(process, sampler, at, now)?.map_or(Found::Nothing, Found::Asleep)
            }
            (Some(_), since) => Found::AsleepInWait(since),
        };
        if let Some(Agentless { work, counts, .. }) = &mut self.agentless {
            // Most threads of a large server sleep throughout, and need no event.
            if self.record.cpu.get() > 0 || asleep.is_none() {
                work.update(&self.task, self.record, process, sampler);
            }
            if counts.is_due(now) {
                counts.update(&self.task, &self.record, !sampler.clocks.sees_kernel);
            }
        }
        if self.suspect.is_none() {
            self.suspect = self.look_for_spinning(process, sampler);
        }
        Ok(false)
    }

    /// Looks at the latest sample of work, if that is new or the thread is still running.
    fn look_for_spinning(
        &mut self,
        process: &mut Process,
        sampler: &mut Sampler<'a>,
    ) -> Option<Suspect> {
        let is_running = matches!(self.found, Found::Running);
        let polling = if let Some(own) = &mut self.agentless {
            own.work.polling(is_running)
        } else {
            let node = self.record.sampled.id::<Node>()?;
            let is_new = std::mem::replace(&mut self.sampled, node.bits()) != node.bits();
            (is_new || is_running).then_some(())?;
            sampler.reader(process, &self.task)?.find_sampled_loop(node)
        };
        polling.as_deref().is_some_and(may_be_lock).then_some(Suspect {
            polling,
            futex: None,
            asleep: None,
        })
    }

    fn add_totals(&mut self, totals: Option<Totals>, now: u64) {
        let Some(totals) = totals else { return };
        let before = self.totals.replace(totals).unwrap_or(match self.is_adopted {
            true if self.born().is_some() => Totals::default(),
            true => totals,
            // The totals go back to before an `exec`.
            false => Totals {
                runnable: totals.runnable.saturating_sub(now.saturating_sub(self.started)),
                ..Totals::default()
            },
        });
        let (runnable, turns) = (
            totals.runnable.saturating_sub(before.runnable),
            totals.turns.saturating_sub(before.turns),
        );
        self.record.runnable.add(runnable);
        self.record.turns.add(turns);
        self.record.queued.add(runnable.saturating_sub(turns.saturating_mul(WAKING_NS)));
        if self.is_adopted {
            self.record.cpu.add(totals.running.saturating_sub(before.running));
        }
    }

    fn read_stack(
        &mut self,
        process: &mut Process,
        sampler: &mut Sampler<'a>,
        at: Asleep,
        since: u64,
    ) -> io::Result<Option<Entry<'a, Sleep>>> {
        let Sampler { tables, unwinder, calls, .. } = sampler;
        let Some((kind, label, futex)) = calls.describe(&self.task, at) else { return Ok(None) };
        let place = std::hash::BuildHasher::hash_one(
            &rustc_hash::FxBuildHasher,
            (&label, futex, at.stack_pointer, at.address),
        );
        let space = process.space(&self.task)?;
        let frames = unwinder.walk(space, &self.task, at, &mut tables.log);
        let word = futex.and_then(|word| {
            let (module, bias) =
                space.find(word, self.task.tid, &mut unwinder.modules, &mut tables.log)?;
            Some((module.id, word.wrapping_sub(bias)))
        });
        // If the thread has run meanwhile, its stack may be a mixture of two.
        let is_still_there = match self.totals {
            Some(totals) => self.task.totals() == Some(totals),
            None => self.task.asleep()? == Some(at),
        };
        let sleep = is_still_there
            .then(|| tables.sleep(self.record.id, &frames, Reason { kind, label, word }))
            .flatten();
        if let Some(sleep) = sleep.filter(|_| futex.is_some() || kind == SleepKind::Sleep) {
            let addresses = frames.iter().map(|frame| frame.in_process);
            let polling = sampler
                .reader(process, &self.task)
                .and_then(|mut code| code.find_loop(addresses, true));
            // Most futex locks have these values when they are held. musl's mutex, and any that names its holder, sets the top bit.
            let is_like_lock = futex.is_some()
                && at.call.is_some_and(|(_, [_, _, value, ..])| {
                    matches!(value as u32, 1..=3 | 0x8000_0001..0x8040_0000)
                });
            let asleep = sleep.node.id().map(|node| (at, node, crate::now() - since));
            self.suspect = polling
                .as_deref()
                .map_or(is_like_lock, may_be_lock)
                .then_some(Suspect { polling, futex, asleep });
        }
        // Without this, short sleeps would be sampled too seldom.
        self.last_sleep = sleep.map(|sleep| (place, sleep)).or(self.last_sleep);
        Ok(self.last_sleep.filter(|&(last, _)| last == place).map(|(_, sleep)| sleep))
    }
}

fn may_be_lock(polling: &Loop) -> bool {
    matches!(polling.shape, LoopShape::Takes | LoopShape::Queues)
}

fn note_refusal(process: &mut Process, tables: &mut Tables) {
    process.refusals += 1;
    if process.refusals == REFUSALS_TO_REPORT {
        let name = tables.arena.get(process.record.id).map(|record| tables.arena.bytes(record));
        tables.log.push_with(&[&name.unwrap_or_default()], |new: &Gap| {
            GapKind::ObserverRefused.store(&new.kind)
        });
    }
}
