//! One debug register in each thread, and the word that they are all watching.

use lockprof_profile::live::{Finding, Id, Node, SpanKind, Thread};
use rustc_hash::FxHashMap;

use super::breakpoint::{Breakpoint, Trap, Trigger};
use super::history::{Coverage, History, Release, Waiter};
use super::meaning::{self, Meaning};
use super::program::most_members;
use super::words::{Word, Words};
use super::{Member, Program};
use crate::arch::Change;
use crate::memory::BlockReader;
use crate::process::Place;

/// Releases that come closer together are being slowed by their traps, so their order says little of who holds longest.
const BRIEF_NS: u64 = 40_000;
/// A thread that polls within this much running was spinning already, and has not just arrived.
const SPINNING_NS: u64 = 15_000;
/// Some threads that have just arrived are still taken for spinners, which lengthens every wait. To make up for it, one
/// sample is divided by this if the release comes within as much running.
const DISCOUNT: u64 = 16;
/// If an arrival has an instruction of its own, any poll within this much running shows spinning.
const PATIENCE_NS: u64 = 90_000;

struct Watchpoint {
    breakpoint: Breakpoint,
    member: Member,
    /// The word's address in this thread's process, while it takes part.
    address: Option<u64>,
    /// When it was set to catch spinning, until its first trap.
    set_at: Option<u64>,
    /// Whether the last trap was that first one, and not a read in a polling loop.
    has_arrived: bool,
    /// For how long the thread had run in this round before its first trap.
    first_ran_ns: Option<u64>,
    /// When it last polled, and the end of an instruction outside the loop that has read the word since.
    polled: Option<(u64, Option<u64>)>,
}

pub struct Watch {
    pub place: Place,
    pub history: History,
    pub last_trap: u64,
    began: u64,
    /// When the latest round began, until one of its samples has been discounted.
    undiscounted_since: Option<u64>,
    /// What a thread that is found spinning in this round stands for.
    weight: u64,
}

#[derive(Default)]
pub struct Slot {
    watchpoints: FxHashMap<Id<Thread>, Watchpoint>,
    pub watch: Option<Watch>,
    pub used_at: u64,
}

impl Watch {
    fn add(
        &mut self,
        program: &mut Program,
        word: &mut Word,
        one: &mut Watchpoint,
        trap: Trap,
    ) -> Option<(Meaning, Change)> {
        let (member, tid, at, ran_ns) = (one.member, one.member.tid, trap.at, trap.ran_ns);
        let (change, is_in_loop) = change(program, member, &trap)?;
        word.is_free_at_zero |=
            matches!(change, Change::Swapped { old: 1.., new: Some(0) }) && !is_in_loop;
        let meaning = meaning::of(change, is_in_loop, word.is_queue, word.is_free_at_zero);
        let set_at = one.set_at.take();
        let is_read_in_loop = is_in_loop && change == Change::Read;
        word.has_entry |= one.has_arrived && is_read_in_loop;
        one.has_arrived = set_at.is_some()
            && !is_read_in_loop
            && matches!(meaning, Meaning::Poll | Meaning::Attempt);
        // A read between two polls of one wait belongs to an outer loop, which gives up and starts again.
        match (meaning, one.polled.take().filter(|&(at, _)| at > self.history.last_release)) {
            (Meaning::Nothing, Some((at, _))) => {
                one.polled = Some((at, Some(trap.registers.for_unwinding().ip())))
            }
            (Meaning::Poll, earlier) => {
                let space = program.processes.get_mut(&member.pid)?.space.as_mut()?;
                space.loops.attempts.extend(earlier.and_then(|(_, read)| read));
                one.polled = Some((at, None));
            }
            _ => {}
        }
        let first_ran_ns = *one.first_ran_ns.get_or_insert(ran_ns);
        (self.last_trap, one.member.is_dormant) = (at, false);
        match meaning {
            Meaning::Nothing => {}
            Meaning::Release | Meaning::Unknown => {
                let is_wanted = meaning == Meaning::Release && self.history.wants_release();
                let context = is_wanted
                    .then(|| context(program, member, trap))
                    .flatten()
                    .map(|node| (member.id, node));
                self.history.add_release(
                    Release { tid, at, ran_ns: first_ran_ns, context },
                    word.wants_verdict(),
                );
            }
            Meaning::Poll | Meaning::Attempt | Meaning::Acquire => {
                self.history.add_attempt(tid, meaning, at);
                let was_spinning = if word.has_entry {
                    is_read_in_loop && ran_ns < PATIENCE_NS
                } else {
                    is_in_loop && ran_ns < SPINNING_NS
                };
                if let Some(at) = set_at.filter(|_| was_spinning) {
                    word.add_spinner(tid);
                    let node = context(program, member, trap)?;
                    let weight = self.weight;
                    self.history.add_spinner(Waiter { tid, node, at, weight, read_ns: None });
                }
            }
        }
        Some((meaning, change))
    }

    /// Writes what the history has settled, and returns how many samples that was.
    fn record<'a>(
        &mut self,
        program: &mut Program<'_, 'a>,
        words: &mut Words<'a>,
        is_brief: bool,
    ) -> Option<usize> {
        let word = words.by_place.get_mut(&self.place)?;
        for is_like_lock in self.history.verdicts.drain(..) {
            (if is_like_lock { &word.record.like_lock } else { &word.record.unlike_lock }).add(1);
        }
        let (record, resolved) = (word.record.id, std::mem::take(&mut self.history.resolved));
        let counts_arrivals = word.counts_arrivals();
        word.brief_holds =
            (word.brief_holds + if is_brief { 1 } else { -1 } * resolved.len() as i64).max(0);
        for &(waiter, release, was_held) in &resolved {
            let finding = match release.context {
                None => Finding::Unknown,
                // The holder may have been a thread that has no watchpoint.
                Some(_) if !was_held && self.history.coverage == Coverage::Some => Finding::Unknown,
                Some(_) if !was_held => Finding::Free,
                Some(_)
                    if is_brief
                        && self.history.coverage != Coverage::Owner
                        && release.at < waiter.at + 2 * BRIEF_NS =>
                {
                    Finding::HeldBriefly
                }
                Some(_) => Finding::Held,
            };
            let key = (record, waiter.node, finding, release.context.filter(|_| was_held));
            let weight = match waiter.read_ns {
                // A wait that ends while the sleeper is being read is lost, so as many others count double.
                Some(read_ns)
                    if release.at < waiter.at + read_ns
                        && self.history.coverage != Coverage::Owner =>
                {
                    2 * waiter.weight
                }
                None if counts_arrivals
                    && release.ran_ns < SPINNING_NS
                    && self.undiscounted_since.take_if(|since| waiter.at >= *since).is_some() =>
                {
                    waiter.weight / DISCOUNT
                }
                _ => waiter.weight,
            };
            let tables = &mut program.sampler.tables;
            if let Some(id) = words.count(tables, key, weight).filter(|_| was_held) {
                let from =
                    if self.history.coverage == Coverage::Owner { self.began } else { waiter.at };
                tables.span(
                    SpanKind::Watched,
                    id.bits(),
                    (from.min(release.at), release.at),
                    weight,
                );
            }
        }
        Some(resolved.len())
    }
}

impl Slot {
    pub fn set_breakpoints(&self) -> impl Iterator<Item = &Breakpoint> {
        self.watchpoints.values().map(|one| &one.breakpoint).filter(|one| one.trigger.is_some())
    }

    /// Sets a watchpoint on `place` in each thread that may hold it, or sets them again.
    pub fn begin_round(
        &mut self,
        program: &mut Program,
        words: &Words,
        place: Place,
        finds_spinners: bool,
        weight: u64,
    ) -> Option<()> {
        let (bytes, now) = (words.by_place.get(&place)?.bytes, crate::now());
        let watch = self.watch.get_or_insert_with(|| Watch {
            place,
            history: History::default(),
            last_trap: now,
            began: now,
            undiscounted_since: None,
            weight,
        });
        (watch.weight, watch.undiscounted_since, self.used_at) = (weight, Some(now), now);
        watch.began = now;
        watch.history.begin_round();
        let mut members = program.members_with(place);
        let is_crowded = members.len() > most_members();
        let owner = (is_crowded && !program.has_agent()).then(|| program.owner(&members)).flatten();
        watch.history.coverage = match owner {
            Some(_) => Coverage::Owner,
            None if members[most_members().min(members.len())..]
                .iter()
                .any(|(member, _)| member.may_take_lock) =>
            {
                Coverage::Some
            }
            None => Coverage::All,
        };
        members.splice(..0, owner);
        members.truncate(if owner.is_some() { 1 } else { most_members() });
        self.watchpoints.retain(|_, one| {
            one.address.is_none() && !is_crowded
                || members.iter().any(|(member, _)| member.id == one.member.id)
        });
        for (member, address) in members {
            let trigger =
                if finds_spinners { Trigger::ReadOrWrite } else { Trigger::Write }(address, bytes);
            if self.watchpoints.get(&member.id).is_none_or(|known| known.member.tid != member.tid) {
                let Some(breakpoint) = program.open(member, trigger) else { continue };
                self.watchpoints.insert(
                    member.id,
                    Watchpoint {
                        breakpoint,
                        member,
                        address: None,
                        set_at: None,
                        has_arrived: false,
                        first_ran_ns: None,
                        polled: None,
                    },
                );
            }
            let one = self.watchpoints.get_mut(&member.id)?;
            one.member = member;
            if one.address.replace(address).is_none() {
                one.breakpoint.traps();
            }
            one.breakpoint.set(Some(trigger));
            one.breakpoint.restart_clock();
            (one.set_at, one.first_ran_ns, one.polled) =
                (finds_spinners.then(crate::now), None, None);
        }
        // An owner that has released the lock meanwhile would trap only at the end of its next section.
        if let Some(owner) = owner.filter(|&owner| program.owner(&[owner]).is_none()) {
            let late = self.watchpoints.get_mut(&owner.0.id)?;
            late.breakpoint.set(None);
        } else if self.set_breakpoints().next().is_none() {
            self.watch = None;
        }
        Some(())
    }

    /// Whether the watch has nothing more to show in this round. A spinner that has no processor traps late, and must not
    /// be counted only during long holds.
    pub fn is_done(&self) -> bool {
        self.is_settled() && self.watchpoints.values().all(|one| one.set_at.is_none())
    }

    pub fn is_settled(&self) -> bool {
        self.watch.as_ref().is_some_and(|watch| watch.history.is_settled())
    }

    /// The thread was asleep when the watchpoints were set, so it was not spinning.
    pub fn rule_out(&mut self, thread: Id<Thread>) {
        self.watchpoints.get_mut(&thread).into_iter().for_each(|one| one.set_at = None);
    }

    /// Reads the traps so far, and returns how many samples they have resolved.
    pub fn read<'a>(
        &mut self,
        program: &mut Program<'_, 'a>,
        words: &mut Words<'a>,
    ) -> Option<usize> {
        for one in self.watchpoints.values_mut().filter(|one| one.address.is_none()) {
            if one.breakpoint.trigger.is_some() && !one.breakpoint.traps().is_empty() {
                one.breakpoint.set(None);
            }
        }
        let (watch, mut traps) = (self.watch.as_mut()?, Vec::new());
        let word = words.by_place.get_mut(&watch.place)?;
        for (&id, one) in self.watchpoints.iter_mut().filter(|(_, one)| one.address.is_some()) {
            traps.extend(one.breakpoint.traps().into_iter().map(|trap| (id, trap)));
        }
        traps.sort_by_key(|(_, trap)| trap.at);
        // For each thread whose watchpoint is to change, whether it stays set for writes.
        let (mut is_brief, mut changes) = (false, FxHashMap::default());
        for (id, trap) in traps {
            let (one, last_release) = (self.watchpoints.get_mut(&id)?, watch.history.last_release);
            match watch.add(program, word, one, trap) {
                Some((Meaning::Release | Meaning::Unknown, _)) => {
                    is_brief |= watch.history.last_release.saturating_sub(last_release) < BRIEF_NS;
                    // Any of the threads that were spinning may hold the lock now.
                    changes.values_mut().for_each(|stays| *stays = true);
                    let unset =
                        self.watchpoints.iter().filter(|(_, one)| one.breakpoint.trigger.is_none());
                    changes.extend(unset.map(|(&id, _)| (id, true)));
                }
                // A thread that spins would trap all the time.
                Some((Meaning::Poll, change)) => {
                    _ = changes.insert(id, change == Change::Read || word.spun_at < word.slept_at)
                }
                _ => {}
            }
        }
        let (bytes, count) = (word.bytes, watch.record(program, words, is_brief));
        for (id, one) in &mut self.watchpoints {
            let stays = match watch.history.wants_release() {
                true => changes.get(id).copied(),
                false => (one.set_at.is_none() && !one.member.is_dormant).then_some(false),
            };
            if let Some((address, stays)) = one.address.zip(stays) {
                one.breakpoint.set(stays.then_some(Trigger::Write(address, bytes)));
            }
        }
        count
    }

    /// Unsets the watchpoints. Samples that are still pending have no known holder, unless the lock names it.
    pub fn end<'a>(&mut self, program: &mut Program<'_, 'a>, words: &mut Words<'a>) -> Option<()> {
        let mut watch = self.watch.take()?;
        let waiters = watch.history.abandoned();
        let since = waiters.iter().map(|waiter| waiter.at).min().filter(|_| !program.has_agent());
        // An owner that had no watchpoint may have taken the lock only lately.
        let was_watched =
            |(id, _): &(_, _)| self.watchpoints.get(id).is_some_and(|one| one.address.is_some());
        let owner =
            since.and_then(|since| program.owner_context(watch.place, since)).filter(was_watched);
        for one in self.watchpoints.values_mut() {
            // A thread that stays asleep does not trap, so its watchpoint is left for the next round.
            one.breakpoint.set(one.breakpoint.trigger.filter(|_| one.member.is_dormant));
            (one.address, one.set_at) = (None, None);
        }
        let record = words.by_place.get(&watch.place)?.record.id;
        let (finding, tables) =
            (owner.map_or(Finding::Unknown, |_| Finding::StillHeld), &mut program.sampler.tables);
        for waiter in waiters {
            let id = words.count(tables, (record, waiter.node, finding, owner), waiter.weight)?;
            if owner.is_some() {
                tables.span(SpanKind::Watched, id.bits(), (waiter.at, crate::now()), waiter.weight);
            }
        }
        Some(())
    }

    pub fn close(&mut self, is_unwanted: impl Fn(&Breakpoint) -> bool) {
        self.watchpoints.retain(|_, one| !is_unwanted(&one.breakpoint));
    }
}

/// What the instruction did, and whether it is one with which a polling loop tries its word.
fn change(program: &mut Program, member: Member, trap: &Trap) -> Option<(Change, bool)> {
    let (task, end) = (member.task(), trap.registers.for_unwinding().ip());
    let mut code = program.sampler.reader(program.processes.get_mut(&member.pid)?, &task)?;
    let change =
        code.write_before(end).map_or(Change::Unknown, |write| write.change(&trap.registers));
    Some((change, code.space.loops.attempts.contains(&end)))
}

fn context(program: &mut Program, member: Member, trap: Trap) -> Option<Id<Node>> {
    let (task, registers, sampler) =
        (member.task(), trap.registers.for_unwinding(), &mut *program.sampler);
    let space = program.processes.get_mut(&member.pid)?.space(&task).ok()?;
    let start = (registers, BlockReader::of_copy(registers.sp(), trap.stack));
    let frames = sampler.unwinder.walk_from(space, &task, start, true, &mut sampler.tables.log);
    sampler.tables.context(&frames)
}
