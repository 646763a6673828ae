//! The thread's part of the log of `--order`: a [`Turn`] record for each acquisition.

use lockprof_profile::live::{Id, Lock, Turn};

use super::{Recorder, Site};
use crate::os;
use crate::shared::address::LockAddress;
use crate::shared::lock_index::LOCK_INDEX;
use crate::shared::stamps::{self, Step};
use crate::unwind::Origin;

/// A thread reserves room in the log for this many turns at a time.
const BATCH: u64 = 64;
/// Beyond this many unfinished turns, the oldest goes without its release.
const OPEN: usize = 32;

#[derive(Default)]
pub struct Turns {
    /// The turns whose locks are being waited for or held, oldest first.
    open: [Option<(LockAddress, &'static Turn)>; OPEN],
    /// A record that a failed try has left unused.
    spare: Option<&'static Turn>,
    allowance: u64,
}

impl Turns {
    pub fn forget_open(&mut self) {
        self.open = [None; OPEN];
    }

    fn count(&self) -> usize {
        self.open.iter().take_while(|one| one.is_some()).count()
    }

    fn find(&self, lock: LockAddress, has_entered: bool) -> Option<(usize, &'static Turn)> {
        (0..self.count()).rev().find_map(|index| {
            let (address, turn) = self.open[index]?;
            (address == lock && (turn.entered() != 0) == has_entered).then_some((index, turn))
        })
    }

    fn close(&mut self, index: usize) {
        let end = self.count();
        self.open.copy_within(index + 1..end, index);
        self.open[end - 1] = None;
    }
}

impl Recorder {
    pub fn log_step(&mut self, step: Step, site: Site, is_shared: bool) -> Option<()> {
        let lock = site.lock;
        let found = self.turns.find(lock, matches!(step, Step::Release));
        let mut turn = || found.map(|(_, turn)| turn).or_else(|| self.open_turn(site, is_shared));
        match step {
            Step::Arrive => {
                let turn = turn().filter(|turn| turn.queued() == 0)?;
                turn.before.set_pair(stamps::next_stamp(lock), 0);
            }
            Step::Queue => {
                let turn = turn().filter(|turn| turn.queued() == 0)?;
                turn.before.set_pair(turn.arrived(), stamps::stamp(lock));
                turn.since.set(os::now());
            }
            Step::Enter => {
                let turn = turn()?;
                turn.inside.set_pair(stamps::stamp(lock), 0);
                turn.until.set(os::now());
            }
            Step::GiveUp => {
                let (index, turn) = found?;
                self.turns.close(index);
                match turn.queued() {
                    0 => self.turns.spare = Some(turn),
                    _ => turn.until.set(os::now()),
                }
            }
            Step::Release => {
                // A release of another thread's hold gets a record with no other step.
                turn()?;
                let (index, turn) = found.or_else(|| self.turns.find(lock, false))?;
                self.turns.close(index);
                turn.inside.set_pair(turn.entered(), stamps::stamp(lock));
            }
        }
        Some(())
    }

    fn open_turn(&mut self, site: Site, is_shared: bool) -> Option<&'static Turn> {
        let header = self.session.arena.header();
        if header.turn_limit.get() == 0 || header.turns_ended.get() != 0 {
            return None;
        }
        let lock = self.lock_of(site)?;
        let turn = self.turns.spare.take().or_else(|| self.new_turn())?;
        turn.before.set(0);
        turn.owners.set_pair(self.thread.id.bits() as u32, lock.bits() as u32);
        turn.address.set(site.lock.bits() | if is_shared { Turn::SHARED } else { 0 });
        if self.turns.count() == OPEN {
            self.turns.close(0);
        }
        self.turns.open[self.turns.count()] = Some((site.lock, turn));
        Some(turn)
    }

    /// Once any thread has had no room for a turn, the log ends for all.
    fn new_turn(&mut self) -> Option<&'static Turn> {
        let header = self.session.arena.header();
        if self.turns.allowance == 0
            && header.turns_taken.add_shared(BATCH) < header.turn_limit.get()
        {
            self.turns.allowance = BATCH;
        }
        let turn = self.turns.allowance.checked_sub(1).and_then(|left| {
            self.turns.allowance = left;
            self.log.push(|_: &Turn| {})
        });
        if turn.is_none() {
            header.turns_ran_out.set(1);
            header.turns_ended.set(os::now());
        }
        Some(turn?.fields)
    }

    fn lock_of(&mut self, site: Site) -> Option<Id<Lock>> {
        let arena = self.session.arena;
        let is_same = |&known: &Id<Lock>| {
            site.name.is_empty()
                || arena.get(known).is_some_and(|one| arena.has_bytes(one, site.name))
        };
        LOCK_INDEX.find(site.lock).filter(is_same).or_else(|| {
            self.with_room(site.caller, |recorder| {
                let node = recorder.context(Origin::Call(site.caller.registers()))?;
                recorder.identify(site, node)
            })
        })
    }
}
