//! Writing one thread's contexts and accounts to the live tables.
//!
//! A [`Recorder`] is made of parts, each of which has a file here with the methods that use it.
//! [`with_recorder`] is the only way to reach the calling thread's `Recorder`.

mod access;
mod acquisitions;
mod as_lock;
mod blame;
mod contexts;
mod hold_times;
mod locks;
mod rate_limiter;
mod risks;
mod short_waits;
mod spans;
mod suspects;
mod tallies;
mod thread_record;
mod turns;
mod waits;
mod work;

use lockprof_profile::live::Log;

pub use access::{exclusively, is_busy, open, release, with_recorder};
pub use blame::Blame;
pub use hold_times::TimedHold;
use tallies::Sample;
pub use thread_record::read_clock;
pub use waits::WaitEnd;

use crate::arch::Caller;
use crate::os::session::Session;
use crate::os::{self, Random};
use crate::shared::address::LockAddress;
use crate::state::ThreadSlot;

/// A call of a hook.
#[derive(Clone, Copy)]
pub struct Site {
    pub lock: LockAddress,
    pub caller: Caller,
    /// What the program calls the lock, if anything. It lasts only as long as the call.
    pub name: &'static [u8],
    /// For a futex wait, the value that it expects.
    pub expected: Option<u32>,
}

impl Site {
    #[inline(always)]
    pub fn new(lock: LockAddress, caller: Caller) -> Self {
        Self { lock, caller, name: &[], expected: None }
    }
}

/// The state that one thread records with. It stays with the thread's slot, so a later thread finds
/// the same contexts and locks in it.
pub struct Recorder {
    session: &'static Session,
    pub slot: &'static ThreadSlot,
    /// Where this thread appends records.
    log: Log<'static>,
    random: Random,

    // Private indexes over the records that have been appended.
    pub thread: thread_record::ThreadRecord,
    contexts: contexts::Contexts,
    locks: locks::LockRecords,
    tallies: tallies::Tallies,

    // The state of each kind of measurement.
    acquisitions: acquisitions::Acquisitions,
    waits: waits::Waits,
    pub blame: blame::BlameState,
    as_lock: as_lock::AsLock,
    yields: rate_limiter::RateLimiter,
    short: short_waits::ShortSections,
    paging: hold_times::Paging,
    risks: risks::RiskCounts,
    turns: turns::Turns,
}

impl Recorder {
    fn new(session: &'static Session, slot: &'static ThreadSlot) -> Option<Self> {
        let mut log = session.log();
        Some(Self {
            session,
            slot,
            thread: thread_record::ThreadRecord::new(session, &mut log)?,
            log,
            random: Random::new(os::now()),
            contexts: contexts::Contexts::new(),
            locks: Default::default(),
            tallies: Default::default(),
            acquisitions: acquisitions::Acquisitions::new(),
            waits: Default::default(),
            blame: blame::BlameState::new(),
            as_lock: Default::default(),
            yields: Default::default(),
            short: Default::default(),
            paging: Default::default(),
            risks: Default::default(),
            turns: Default::default(),
        })
    }

    /// An earlier thread has left this `Recorder`. Clears the state that applied only to that
    /// thread.
    fn reuse(&mut self) -> Option<()> {
        if self.thread.replace(self.session, &mut self.log)? {
            self.tallies.clear();
            self.waits.forget_calls();
        }
        self.blame.wake_chain.unlink();
        self.turns.forget_open();
        Some(())
    }

    /// The thread is ending, with `countdown` acquisitions left until its next sampled one.
    pub fn close(&mut self, countdown: i32) {
        self.acquisitions.countdown = countdown;
        self.abandon_wait();
        self.thread.end();
    }
}
