//! What the code inside a section is given, in either mode.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::cell::{Cell, Slot, Word};
use super::gate::Mode;
use super::lock::Lock;
use super::transaction::{Failure, Transaction};

/// This run of the section is being thrown away. Pass it up with `?`.
#[derive(Debug)]
pub struct Retry(());

impl fmt::Display for Retry {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("the section must be run again")
    }
}

impl std::error::Error for Retry {}

/// The old values of what a section has written under the mutex. They are restored if it fails or
/// panics.
#[derive(Default)]
pub(super) struct UndoLog<'a>(SmallVec<[(&'a Slot, u64); 8]>);

impl Drop for UndoLog<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|(slot, bits)| slot.bits.store(*bits, Relaxed));
    }
}

impl UndoLog<'_> {
    #[inline]
    pub(super) fn discard(&mut self) {
        self.0.clear();
    }
}

pub(super) enum Access<'s, 'a> {
    /// Relaxed: the mutex and the gate order these accesses.
    Direct(&'s mut UndoLog<'a>),
    /// The transaction, and why it has failed if it has. It stays failed even if its code ignores
    /// the error.
    Transaction(&'s mut Transaction<'a>, &'s mut Option<Failure>),
}

/// Gives access to the cells of a lock, and of those that it is nested in. `'a` is how long cells
/// must live.
pub struct Section<'s, 'a> {
    pub(super) access: Access<'s, 'a>,
    pub(super) scope: Scope<'s>,
    pub(super) thread: usize,
}

/// The numbers of the locks around some code, innermost first.
#[derive(Clone, Copy)]
pub(super) struct Scope<'s> {
    pub number: u64,
    pub outer: Option<&'s Scope<'s>>,
}

impl Scope<'_> {
    #[inline]
    fn has(&self, number: u64) -> bool {
        self.number == number || self.outer.is_some_and(|outer| outer.has(number))
    }
}

#[inline]
fn recording_failure<T>(
    failure: &mut Option<Failure>,
    step: impl FnOnce() -> Result<T, Failure>,
) -> Result<T, Retry> {
    match failure {
        Some(_) => Err(Retry(())),
        None => step().map_err(|why| {
            *failure = Some(why);
            Retry(())
        }),
    }
}

/// A transaction cannot undo one nested section alone. So if a nested section fails, or panics and
/// is caught, the outermost section is run again under the mutex, where it can be undone.
struct Unfinished<'f>(Option<&'f mut Option<Failure>>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.0.as_mut().map(|failure| failure.get_or_insert(Failure::NeedsMutex));
    }
}

impl<'a> Section<'_, 'a> {
    #[inline]
    #[track_caller]
    fn check(&self, slot: &Slot) {
        assert!(self.scope.has(slot.owner), "this cell belongs to another lock");
    }

    /// # Panics
    /// Here and in [`Self::set`], if the cell is of a lock that the section is not inside.
    #[inline]
    #[track_caller]
    pub fn get<T: Word>(&mut self, cell: &'a Cell<T>) -> Result<T, Retry> {
        self.check(&cell.slot);
        match &mut self.access {
            Access::Direct(_) => Ok(cell.slot.bits.load(Relaxed)),
            Access::Transaction(transaction, failure) => {
                recording_failure(failure, || transaction.read(&cell.slot))
            }
        }
        .map(T::from_bits)
    }

    #[inline]
    #[track_caller]
    pub fn set<T: Word>(&mut self, cell: &'a Cell<T>, value: T) -> Result<(), Retry> {
        let (slot, bits) = (&cell.slot, value.to_bits());
        self.check(slot);
        match &mut self.access {
            Access::Direct(undo) => {
                undo.0.push((slot, slot.bits.load(Relaxed)));
                slot.bits.store(bits, Relaxed);
                Ok(())
            }
            Access::Transaction(transaction, failure) => {
                recording_failure(failure, || transaction.write(slot, bits))
            }
        }
    }

    #[inline]
    #[track_caller]
    pub fn update<T: Word>(
        &mut self,
        cell: &'a Cell<T>,
        change: impl FnOnce(T) -> T,
    ) -> Result<(), Retry> {
        let value = self.get(cell)?;
        self.set(cell, change(value))
    }

    pub fn mode(&self) -> Mode {
        if let Access::Direct(_) = self.access { Mode::Mutex } else { Mode::Transactions }
    }

    /// Has the section run under the mutex, from its start if it is a transaction. What follows this
    /// call happens once, so it may do I/O.
    pub fn demand_mutex(&mut self) -> Result<(), Retry> {
        match &mut self.access {
            Access::Direct(_) => Ok(()),
            Access::Transaction(_, failure) => {
                recording_failure(failure, || Err(Failure::NeedsMutex))
            }
        }
    }

    /// Runs a section of `lock` inside this one, in this one's mode. As with mutexes, all threads must
    /// nest their locks in one order.
    ///
    /// If the outer section panics afterwards, a transaction loses the inner one's writes with its
    /// own. Under the mutex, other threads may have seen the inner section's writes by then, so its
    /// writes to the inner lock's cells are kept.
    #[inline(always)]
    pub fn nest<R>(
        &mut self,
        lock: &'a Lock,
        body: impl FnOnce(&mut Section<'_, 'a>) -> Result<R, Retry>,
    ) -> Result<R, Retry> {
        let (outer, thread) = (self.scope, self.thread);
        if outer.has(lock.number) {
            return body(self);
        }
        let scope = Scope { number: lock.number, outer: Some(&outer) };
        match &mut self.access {
            Access::Direct(outer_undo) => {
                let _exclusive = lock.gate.lock_exclusive(thread, true);
                let mut undo = UndoLog::default();
                let result =
                    body(&mut Section { access: Access::Direct(&mut undo), scope, thread })?;
                outer_undo.0.extend(undo.0.drain(..).filter(|(slot, _)| slot.owner != lock.number));
                Ok(result)
            }
            Access::Transaction(transaction, failure) => {
                recording_failure(failure, || lock.admit(transaction, thread))?;
                let mut unfinished = Unfinished(Some(failure));
                let access =
                    Access::Transaction(transaction, unfinished.0.as_mut().expect("it is there"));
                let result = body(&mut Section { access, scope, thread })?;
                unfinished.0 = None;
                Ok(result)
            }
        }
    }
}

impl fmt::Debug for Section<'_, '_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Section").field("mode", &self.mode()).finish_non_exhaustive()
    }
}
