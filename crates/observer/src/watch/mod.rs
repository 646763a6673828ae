//! Finding the holders of locks that no hook sees, with hardware watchpoints.
//!
//! In each round of samples, a watchpoint is set in every thread on a word that some have been waiting for. The
//! threads that are asleep for the word, or that trap at once by polling it, are waiting at that moment. The next
//! release traps too, with the holder's stack. The watchpoints are then unset until the next round.

mod breakpoint;
mod history;
mod meaning;
mod polls;
mod program;
mod slot;
mod words;

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use lockprof_profile::live::LoopShape;
use nix::poll::{PollFd, PollFlags, ppoll};

pub use program::Program;

use crate::code::Loop;
use crate::process::Place;
use history::Waiter;
use program::Member;
use slot::Slot;
use words::{Word, Words};

/// With one more for finding polled words, this leaves one of x86-64's four debug registers free.
const SLOTS: usize = 2;
/// A word is watched in every round for this long after a thread was found asleep for it, or spinning on it.
const HOT_NS: (u64, u64) = (20_000_000, 150_000_000);
/// A word that nobody has touched for this long gives way to another, and for this long, to none.
const QUIET_NS: (u64, u64) = (100_000_000, 10_000_000_000);
/// An open event adds a little to each of its thread's context switches, so it is closed if unused for this long.
const UNUSED_NS: u64 = 1_000_000_000;

#[derive(Default)]
pub struct Watcher<'a> {
    words: Words<'a>,
    slots: [Slot; SLOTS],
    polls: polls::Polls,
    /// How many samples have been resolved.
    pub resolved: u64,
}

fn has_spinners(word: &Word, now: u64) -> bool {
    now - word.spun_at < HOT_NS.1
}

fn is_hot(word: &Word, now: u64) -> bool {
    now - word.slept_at < HOT_NS.0 || has_spinners(word, now)
}

impl<'a> Watcher<'a> {
    /// Call before the threads are sampled. `round_ns` is the time since the last round.
    pub fn begin_round(&mut self, program: &mut Program<'_, 'a>, round_ns: u64) {
        self.read(program);
        for slot in self.slots.iter_mut().filter(|slot| slot.is_settled()) {
            slot.end(program, &mut self.words);
        }
        let now = crate::now();
        let hot = self
            .words
            .by_place
            .iter()
            .filter(|(_, word)| is_hot(word, now) && word.is_worth_a_look(now));
        let mut wanted = Vec::from_iter(
            hot.map(|(&place, _)| place).filter(|&place| self.slot_of(place).is_none()),
        );
        fastrand::shuffle(&mut wanted);
        for slot in &mut self.slots {
            let Some(watch) = &slot.watch else { continue };
            let word = self.words.by_place.get_mut(&watch.place);
            let is_lock = word
                .as_ref()
                .is_some_and(|word| word.record.like_lock.get() > word.record.unlike_lock.get());
            let quiet_ns = now.saturating_sub(watch.last_trap);
            let is_awaited = watch.history.has_waiters()
                && word.as_deref().is_some_and(|word| is_hot(word, now));
            let limit = match (is_awaited, wanted.is_empty()) {
                (true, has_no_rival) if has_no_rival || is_lock => QUIET_NS.1,
                (false, true) => UNUSED_NS,
                _ => QUIET_NS.0,
            };
            if quiet_ns > limit {
                word.filter(|_| is_awaited)
                    .into_iter()
                    .for_each(|word| word.rests_until = now + 4 * quiet_ns);
                slot.end(program, &mut self.words);
            }
        }
        // A word that is watched in only some rounds stands for the others too.
        let free = self.slots.iter().filter(|slot| slot.watch.is_none()).count();
        let shared_ns = round_ns * wanted.len().max(free) as u64 / free.max(1) as u64;
        for slot in &mut self.slots {
            let kept = slot.watch.as_ref().map(|watch| (watch.place, round_ns));
            if let Some((place, weight)) = kept.or_else(|| Some((wanted.pop()?, shared_ns))) {
                let finds_spinners =
                    self.words.by_place.get(&place).is_some_and(|word| has_spinners(word, now));
                slot.begin_round(program, &self.words, place, finds_spinners, weight);
            } else if now - slot.used_at > UNUSED_NS {
                slot.close(|_| true);
            }
        }
        self.polls.close(|asked_at, _| now - asked_at > UNUSED_NS);
    }

    /// Call just after the thread at `index` has been sampled.
    pub fn note_thread(
        &mut self,
        program: &mut Program<'_, 'a>,
        index: usize,
        round_ns: u64,
    ) -> Option<()> {
        let (thread, mut at) = (&program.threads[index], crate::now());
        if thread.is_asleep() {
            self.slots.iter_mut().for_each(|slot| slot.rule_out(thread.record.id));
        }
        let (suspect, member) = (thread.suspect.clone()?, Member::of(thread));
        let address = suspect
            .futex
            .or_else(|| self.polls.word(program, member, suspect.polling.as_ref()?, at))?;
        let polling = suspect.polling.as_deref();
        let (place, word) =
            self.word(program, member, address, polling.filter(|_| suspect.futex.is_none()))?;
        word.is_queue = polling.is_some_and(|polling| polling.shape == LoopShape::Queues);
        let Some((asleep, node, read_ns)) = suspect.asleep else {
            word.spun_at = at;
            return Some(());
        };
        let (is_queue, is_new) =
            (word.is_queue, at - word.slept_at >= HOT_NS.0 && word.is_worth_a_look(at));
        word.slept_at = at;
        let slot = match self.slot_of(place) {
            Some(slot) => slot,
            None => {
                let slot =
                    self.slots.iter().position(|slot| slot.watch.is_none()).filter(|_| is_new)?;
                self.slots[slot].begin_round(program, &self.words, place, false, round_ns);
                at = crate::now();
                (program.threads[index].task.asleep().ok()? == Some(asleep)).then_some(slot)?
            }
        };
        let waiter = Waiter { tid: member.tid, node, at, weight: round_ns, read_ns: Some(read_ns) };
        self.slots[slot].watch.as_mut()?.history.add_sleeper(waiter, is_queue);
        Some(())
    }

    /// Sleeps for `pause`, waking to read traps. Returns false if `stop` has become readable or been closed.
    pub fn pause(
        &mut self,
        program: &mut Program<'_, 'a>,
        pause: Duration,
        stop: BorrowedFd,
    ) -> bool {
        self.read(program);
        let mut now = crate::now();
        let end = now + pause.as_nanos() as u64;
        while now < end {
            let breakpoints = self
                .slots
                .iter()
                .flat_map(Slot::set_breakpoints)
                .chain(self.polls.set_breakpoints());
            let descriptors = [stop].into_iter().chain(breakpoints.map(|one| one.descriptor()));
            let mut events =
                Vec::from_iter(descriptors.map(|one| PollFd::new(one, PollFlags::POLLIN)));
            let _ = ppoll(&mut events, Some(Duration::from_nanos(end - now).into()), None);
            if events[0].any() != Some(false) {
                return false;
            }
            let has_ended = |event: &&PollFd| {
                event.revents().is_some_and(|all| all.contains(PollFlags::POLLHUP))
            };
            let ended = Vec::from_iter(
                events
                    .iter()
                    .filter(has_ended)
                    .map(|event| std::os::fd::AsFd::as_fd(event).as_raw_fd()),
            );
            self.read(program);
            let is_ended =
                |one: &breakpoint::Breakpoint| ended.contains(&one.descriptor().as_raw_fd());
            self.slots.iter_mut().for_each(|slot| slot.close(is_ended));
            self.polls.close(|_, one| is_ended(one));
            now = crate::now();
        }
        true
    }

    /// Whether a thread has lately been found waiting for a word.
    pub fn is_watching(&self) -> bool {
        let now = crate::now();
        self.words.by_place.values().any(|word| is_hot(word, now))
    }

    pub fn finish(&mut self, program: &mut Program<'_, 'a>) {
        self.read(program);
        self.slots.iter_mut().for_each(|slot| _ = slot.end(program, &mut self.words));
    }

    fn read(&mut self, program: &mut Program<'_, 'a>) {
        for slot in &mut self.slots {
            self.resolved += slot.read(program, &mut self.words).unwrap_or(0) as u64;
            if slot.is_done() {
                slot.end(program, &mut self.words);
            }
        }
        self.polls.read();
    }

    fn slot_of(&self, place: Place) -> Option<usize> {
        self.slots
            .iter()
            .position(|slot| slot.watch.as_ref().is_some_and(|watch| watch.place == place))
    }

    /// The word at `address` in the thread's process. It is a futex unless a loop is `polling` it.
    fn word(
        &mut self,
        program: &mut Program<'_, 'a>,
        member: Member,
        address: u64,
        polling: Option<&Loop>,
    ) -> Option<(Place, &mut Word<'a>)> {
        let bytes = polling.map_or(4, |polling| polling.poll.operand.bytes);
        (matches!(bytes, 1 | 2 | 4 | 8) && address.is_multiple_of(bytes.into())).then_some(())?;
        let (task, process) = (member.task(), program.processes.get_mut(&member.pid)?);
        let place = process.place(&task, address)?;
        if !self.words.by_place.contains_key(&place) {
            let sampler = &mut *program.sampler;
            let loaded = process.space(&task).ok()?.find(
                address,
                member.tid,
                &mut sampler.unwinder.modules,
                &mut sampler.tables.log,
            );
            let variable = loaded.map(|(module, bias)| (module.id, address.wrapping_sub(bias)));
            self.words.add(&mut sampler.tables, place, variable, crate::now())?.bytes = bytes;
        }
        Some((place, self.words.by_place.get_mut(&place)?))
    }
}
