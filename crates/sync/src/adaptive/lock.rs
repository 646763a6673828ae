//! Running a section in the lock's mode, retrying it after a conflict, and timing a sample of
//! sections.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{LazyLock, Mutex, PoisonError, TryLockError};
use std::time::Instant;
use std::{cell, fmt};

use super::cell::{Cell, Word};
use super::chooser::{Chooser, Sample};
use super::gate::{self, CachePadded, Gate, Mode};
use super::primitives::{sync, thread_local};
use super::section::{Access, Retry, Scope, Section, UndoLog};
use super::transaction::{Failure, Transaction};

/// A transaction that has failed this often takes the mutex, so that it cannot starve.
const MAX_TRIES: u32 = if cfg!(test) { 2 } else { 12 };
/// The minimum number of stripes. It is also how many stripes a sample reads.
const STRIPES: usize = if cfg!(test) { 1 } else { 8 };

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// Relaxed: the counters that number locks and threads guard nothing.
static LOCKS: AtomicU64 = AtomicU64::new(0);
static THREADS: AtomicUsize = AtomicUsize::new(0);

struct Local {
    number: usize,
    random: cell::Cell<u64>,
    is_in_section: cell::Cell<bool>,
}

thread_local! {
    static LOCAL: Local = {
        let number = THREADS.fetch_add(1, Relaxed);
        Local { number, random: (number as u64).into(), is_in_section: false.into() }
    };
}

/// Marks the thread as being in a section until it is dropped.
struct SectionGuard {
    thread: usize,
    random: u64,
}

impl SectionGuard {
    #[inline]
    #[track_caller]
    fn begin() -> Self {
        let (guard, was_in_section) = LOCAL.with(|local| {
            let random = local.random.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            local.random.set(random);
            ((local.number, random), local.is_in_section.replace(true))
        });
        assert!(!was_in_section, "a section inside another must use Section::nest");
        Self { thread: guard.0, random: guard.1 }
    }
}

impl Drop for SectionGuard {
    #[inline]
    fn drop(&mut self) {
        LOCAL.with(|local| local.is_in_section.set(false));
    }
}

/// What a lock has seen. The three estimates are those of its latest windows of samples.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Statistics {
    /// The mode that it has chosen, which it leaves for a moment now and then to try the other.
    pub mode: Mode,
    /// How often that choice has changed.
    pub switches: u64,
    /// Transactions that began at this lock and were kept, and that were thrown away.
    pub commits: u64,
    pub aborts: u64,
    pub nominal_contention: f64,
    /// These two are `None` until transactions have been tried.
    pub actual_contention: Option<f64>,
    pub overhead: Option<f64>,
}

/// An adaptive lock. It takes 2 KB, or more with many cores, so it is for a structure and not for each node.
pub struct Lock {
    pub(super) number: u64,
    pub(super) gate: Gate,
    fixed: Option<Mode>,
    /// A section is sampled if its thread's random number is below this. Relaxed: any value will do.
    sampling: AtomicU64,
    clock: CachePadded<sync::atomic::AtomicU64>,
    chooser: CachePadded<Mutex<Chooser>>,
}

impl Lock {
    /// `name` is what lockprof's reports call it. They show its holds and waits as a mutex, while a
    /// transaction counts as work.
    pub fn new(name: &'static str) -> Self {
        Self::with(name, None)
    }

    /// A lock that stays in one mode. A transaction still takes the mutex if it demands it or keeps
    /// failing.
    pub fn fixed(name: &'static str, mode: Mode) -> Self {
        Self::with(name, Some(mode))
    }

    fn with(name: &'static str, fixed: Option<Mode>) -> Self {
        let stripes =
            if cfg!(test) { STRIPES } else { (2 * *CORES).next_power_of_two().max(STRIPES) };
        Self {
            number: LOCKS.fetch_add(1, Relaxed),
            gate: Gate::new(name, fixed.unwrap_or(Mode::Mutex), stripes),
            fixed,
            sampling: AtomicU64::new(if fixed.is_some() || cfg!(test) { 0 } else { u64::MAX >> 4 }),
            clock: CachePadded::default(),
            chooser: CachePadded(Mutex::new(Chooser::new(*CORES))),
        }
    }

    /// A cell that belongs to this lock.
    pub fn cell<T: Word>(&self, value: T) -> Cell<T> {
        Cell::new(self.number, value)
    }

    /// Runs `body` as if under a mutex. It may be run several times, of which only the last has any
    /// effect on cells. If it panics, this lock's cells are as they were, and it can still be used.
    ///
    /// # Panics
    /// If the thread is in a section already: use [`Section::nest`].
    #[inline(always)]
    #[track_caller]
    pub fn run<'a, R>(
        &'a self,
        mut body: impl FnMut(&mut Section<'_, 'a>) -> Result<R, Retry>,
    ) -> R {
        let guard = SectionGuard::begin();
        let is_sampled = guard.random < self.sampling.load(Relaxed);
        let (thread, stripe) = (guard.thread, self.gate.stripe(guard.thread));
        let (mut tries, mut needs_mutex) = (0, false);
        let (result, sample) = loop {
            let wants_transaction = !needs_mutex && self.gate.preference() == Mode::Transactions;
            if let Some(permit) = wants_transaction.then(|| self.gate.try_enter(thread)).flatten() {
                let start = is_sampled.then(|| (self.contenders(&guard), Instant::now()));
                tries += 1;
                match self.transact(permit, thread, &mut body) {
                    Ok(result) => {
                        stripe.commits.fetch_add(1, Relaxed);
                        let mode = Mode::Transactions;
                        break (
                            result,
                            start.map(|(contenders, at)| Sample {
                                mode,
                                time: at.elapsed(),
                                tries,
                                contenders,
                            }),
                        );
                    }
                    Err(Failure::Conflict) if tries < MAX_TRIES => gate::pause(tries),
                    Err(_) => needs_mutex = true,
                }
                stripe.aborts.fetch_add(1, Relaxed);
            } else if let Some(_exclusive) = self.gate.lock_exclusive(thread, needs_mutex) {
                let start = is_sampled.then(|| (self.contenders(&guard), Instant::now()));
                // Only a `Retry` that was kept from another run can fail here.
                let Ok(result) = self.direct(thread, &mut body) else { continue };
                break (
                    result,
                    start.map(|start| {
                        self.sample_of_hold(&guard, start, needs_mutex.then_some(tries))
                    }),
                );
            }
        };
        sample.inspect(|sample| self.add_sample(sample));
        result
    }

    /// Runs `body` once, under the mutex, so that it may do I/O. Otherwise it is as [`Self::run`].
    #[inline(always)]
    #[track_caller]
    pub fn run_exclusively<'a, R>(
        &'a self,
        body: impl FnOnce(&mut Section<'_, 'a>) -> Result<R, Retry>,
    ) -> R {
        let guard = SectionGuard::begin();
        let _exclusive = self.gate.lock_exclusive(guard.thread, true);
        self.direct(guard.thread, body).expect("this Retry is from another section")
    }

    #[inline(always)]
    fn direct<'a, R>(
        &self,
        thread: usize,
        body: impl FnOnce(&mut Section<'_, 'a>) -> Result<R, Retry>,
    ) -> Result<R, Retry> {
        let (mut undo, scope) = (UndoLog::default(), Scope { number: self.number, outer: None });
        let result = body(&mut Section { access: Access::Direct(&mut undo), scope, thread })?;
        undo.discard();
        Ok(result)
    }

    #[inline]
    fn transact<'a, R>(
        &'a self,
        permit: gate::Permit<'a>,
        thread: usize,
        body: impl FnOnce(&mut Section<'_, 'a>) -> Result<R, Retry>,
    ) -> Result<R, Failure> {
        let (mut transaction, mut failure) = (Transaction::default(), None);
        transaction.enter(self.number, &self.clock.0, permit)?;
        let (access, scope) = (
            Access::Transaction(&mut transaction, &mut failure),
            Scope { number: self.number, outer: None },
        );
        let result = body(&mut Section { access, scope, thread });
        let result = failure.map_or(result.map_err(|_| Failure::Conflict), Err)?;
        transaction.commit().map(|()| result)
    }

    /// Lets a transaction that began at another lock enter this one. It counts as inside until it
    /// ends.
    pub(super) fn admit<'a>(
        &'a self,
        transaction: &mut Transaction<'a>,
        thread: usize,
    ) -> Result<(), Failure> {
        match self.fixed {
            _ if transaction.has_entered(self.number) => Ok(()),
            Some(Mode::Mutex) => Err(Failure::NeedsMutex),
            _ => transaction.enter(
                self.number,
                &self.clock.0,
                self.gate.try_open_and_enter(thread).ok_or(Failure::Conflict)?,
            ),
        }
    }

    /// The threads that are in transactions or waiting, estimated from the caller's stripe and some others.
    #[cold]
    fn contenders(&self, guard: &SectionGuard) -> f64 {
        let (others, read) = (self.gate.stripes.len() - 1, STRIPES - 1);
        let first = (guard.random >> 24) as u16 as usize;
        let seen: u32 = (first..)
            .take(read)
            .map(|at| self.gate.contenders(guard.thread + 1 + at % others))
            .sum();
        f64::from(self.gate.contenders(guard.thread))
            + f64::from(seen) * others as f64 / read as f64
    }

    /// `failed_tries` are those of a transaction that has had to take the mutex.
    #[cold]
    fn sample_of_hold(
        &self,
        guard: &SectionGuard,
        (waiters, start): (f64, Instant),
        failed_tries: Option<u32>,
    ) -> Sample {
        let time = start.elapsed();
        // The queue is at its shortest as a hold begins, and at its longest as it ends.
        let contenders = 1.0 + waiters.midpoint(self.contenders(guard));
        match failed_tries {
            None => Sample { mode: Mode::Mutex, time, tries: 1, contenders },
            // By taking the mutex it has kept every other thread out, so it counts as at least one
            // try for each core.
            Some(tries) => Sample {
                mode: Mode::Transactions,
                time,
                tries: tries.max(*CORES as u32),
                contenders,
            },
        }
    }

    /// Gives a sample to the chooser. If another thread is doing so, the sample is dropped, to
    /// avoid waiting.
    #[cold]
    fn add_sample(&self, sample: &Sample) {
        let mut chooser = match self.chooser.0.try_lock() {
            Ok(chooser) => chooser,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return,
        };
        let Some(mode) = chooser.add(sample, Instant::now()) else { return };
        // Every section reads these, so they are written only when they change.
        if mode != self.gate.preference() {
            self.gate.prefer(mode);
        }
        let sampling = u64::MAX >> chooser.sampling_bits();
        if sampling != self.sampling.load(Relaxed) {
            self.sampling.store(sampling, Relaxed);
        }
    }

    pub fn statistics(&self) -> Statistics {
        let chooser = self.chooser.0.lock().unwrap_or_else(PoisonError::into_inner);
        let stripes = || self.gate.stripes.iter().map(|CachePadded(stripe)| stripe);
        Statistics {
            mode: self.fixed.unwrap_or(chooser.chosen),
            switches: chooser.switches,
            commits: stripes().map(|stripe| stripe.commits.load(Relaxed)).sum(),
            aborts: stripes().map(|stripe| stripe.aborts.load(Relaxed)).sum(),
            nominal_contention: chooser.nominal,
            actual_contention: chooser.actual,
            overhead: chooser.overhead(),
        }
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Lock").field("name", &self.gate.name).finish_non_exhaustive()
    }
}
