//! Visits every state that the algorithms can reach, for two and three slots.
//!
//! Where tickets are bounded, so are the states, and the search covers runs of any length with every
//! wrap-around. Elsewhere it covers a number of rounds. It checks exclusion, the order, the bounds on
//! tickets, and that no thread is left asleep by others that have gone away.

mod replay;

use std::collections::HashSet;

use super::jayanti::{self, Tokens};
use super::protocol::{Algorithm, Blocker, Memory, Protocol, Register};
use super::{bakery, black_white};
use replay::{Action, Machine, Phase, Wait};

const MAX_SLOTS: usize = 3;
const ANYONE: u8 = u8::MAX;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Debug)]
struct Thread {
    state: u16,
    /// One more than the slot that would wake it, or zero once that has.
    blocker: u8,
    /// The slots that were through their doorways when it arrived, and have yet to enter.
    behind: u8,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Debug)]
struct World {
    threads: [Thread; MAX_SLOTS],
    registers: [u8; 3 * MAX_SLOTS + 1],
    /// How many more times any thread may arrive, if that is limited.
    arrivals: Option<u8>,
}

impl World {
    fn register(&mut self, register: Register) -> &mut u8 {
        &mut self.registers[match register {
            Register::Ticket(slot) => slot,
            Register::Flag(slot) => MAX_SLOTS + slot,
            Register::Stage(slot) => 2 * MAX_SLOTS + slot,
            Register::Common => 3 * MAX_SLOTS,
        }]
    }
}

#[derive(Debug, PartialEq)]
enum Fault {
    TwoInside,
    Overtaken,
    Stuck,
    OutOfBounds,
}

struct Search<P> {
    machine: Machine<P>,
    slots: usize,
    is_ordered: bool,
}

impl<P: Protocol> Search<P> {
    /// Its phase, and whether it has yet to do anything in it.
    fn phase(&self, thread: Thread) -> (Phase, bool) {
        let local = &self.machine.locals[usize::from(thread.state)];
        (local.phase, local.results.is_empty())
    }

    /// One access by `slot`, if it can make one.
    fn step(&mut self, mut world: World, slot: usize) -> Result<Option<World>, Fault> {
        let mut thread = world.threads[slot];
        if self.phase(thread) == (Phase::Doorway, true) {
            if world.arrivals == Some(0) {
                return Ok(None);
            }
            world.arrivals = world.arrivals.map(|left| left - 1);
            let is_queued =
                |&other: &usize| matches!(self.phase(world.threads[other]).0, Phase::Attempt(_));
            let queued = (0..self.slots).filter(|_| self.is_ordered).filter(is_queued);
            thread.behind = queued.map(|other| 1 << other).sum();
        }
        let state = usize::from(thread.state);
        let mut next = match self.machine.action(state) {
            Action::Sleep(_) if thread.blocker != 0 => return Ok(None),
            Action::Sleep(again) => again,
            Action::Finish(_) => state,
            Action::Load(register, wait) => {
                thread.blocker = match wait {
                    Wait::Begins(Blocker::Slot(other)) => other as u8 + 1,
                    Wait::Begins(Blocker::Anyone) => ANYONE,
                    Wait::Within | Wait::Outside => thread.blocker,
                };
                self.machine.after(state, (*world.register(register)).into())
            }
            action @ (Action::Store(register, value) | Action::Swap(register, value)) => {
                let old = std::mem::replace(world.register(register), value.try_into().unwrap());
                let result = if let Action::Swap(..) = action { old.into() } else { 0 };
                self.machine.after(state, result)
            }
        };
        // To end a phase at once only wakes sleepers sooner, and they can always be slow to run.
        while let Action::Finish(following) = self.machine.action(next) {
            next = following;
            match self.machine.locals[next].phase {
                Phase::Exit(_) if thread.behind != 0 => return Err(Fault::Overtaken),
                Phase::Exit(_) => {
                    world.threads.iter_mut().for_each(|one| one.behind &= !(1 << slot))
                }
                _ => (world.threads.iter_mut())
                    .filter(|one| one.blocker == slot as u8 + 1 || one.blocker == ANYONE)
                    .for_each(|one| one.blocker = 0),
            }
        }
        if !matches!(self.machine.action(next), Action::Load(_, Wait::Within) | Action::Sleep(_)) {
            thread.blocker = 0;
        }
        world.threads[slot] = Thread { state: next.try_into().unwrap(), ..thread };
        Ok(Some(world))
    }

    /// Returns the values that tickets have had. `is_bounded` judges each slot's ticket, all together.
    fn run(
        mut self,
        arrivals: Option<u8>,
        is_bounded: impl Fn(&[u8]) -> bool,
    ) -> Result<HashSet<u8>, Fault> {
        let mut first = World { arrivals, ..World::default() };
        for slot in 0..self.slots {
            first.threads[slot].state = self.machine.start(slot, Phase::Doorway) as u16;
        }
        let (mut seen, mut pending) = (HashSet::from([first]), vec![first]);
        let mut tickets = HashSet::new();
        while let Some(world) = pending.pop() {
            let phases = || world.threads[..self.slots].iter().map(|&thread| self.phase(thread));
            if phases().filter(|phase| matches!(phase, (Phase::Exit(_), true))).count() > 1 {
                return Err(Fault::TwoInside);
            } else if !is_bounded(&world.registers[..self.slots]) {
                return Err(Fault::OutOfBounds);
            }
            tickets.extend(&world.registers[..self.slots]);
            let is_busy: [_; MAX_SLOTS] = std::array::from_fn(|slot| {
                slot < self.slots && self.phase(world.threads[slot]) != (Phase::Doorway, true)
            });
            let mut is_stuck = is_busy.contains(&true);
            for (slot, is_busy) in is_busy.into_iter().enumerate().take(self.slots) {
                let Some(next) = self.step(world, slot)? else { continue };
                is_stuck &= !is_busy;
                pending.extend(seen.insert(next).then_some(next));
            }
            if is_stuck {
                return Err(Fault::Stuck);
            }
        }
        println!("{} slots: {} states", self.slots, seen.len());
        Ok(tickets)
    }
}

fn search<P: Protocol>(protocol: P, slots: usize, is_ordered: bool) -> Search<P> {
    Search { machine: Machine::new(protocol, slots), slots, is_ordered }
}

fn of(algorithm: Algorithm, slots: usize) -> Search<Algorithm> {
    search(algorithm, slots, algorithm.is_first_come_first_served())
}

#[test]
fn test_and_set_excludes_and_is_not_fair() {
    assert!(of(Algorithm::TestAndSet, 3).run(None, |_| true).is_ok());
    assert_eq!(search(Algorithm::TestAndSet, 2, true).run(None, |_| true), Err(Fault::Overtaken));
}

#[test]
fn the_bakery_excludes_in_order() {
    for (slots, arrivals) in [(2, 8), (3, 4)] {
        assert!(
            of(Algorithm::Bakery, slots).run(Some(arrivals), |_| true).unwrap().contains(&arrivals)
        );
    }
}

#[test]
fn black_and_white_numbers_reach_the_slots_and_no_further() {
    for slots in 1..=MAX_SLOTS {
        let tickets = of(Algorithm::BlackWhite, slots).run(None, |_| true).unwrap();
        let numbers = tickets.into_iter().map(|ticket| black_white::number(ticket.into()));
        assert_eq!(numbers.max(), Some(slots as u64));
    }
}

#[test]
fn clustered_tokens_stay_less_than_the_slots_apart() {
    for (slots, arrivals) in [(2, 8), (3, 6)] {
        let are_within = |most: u8| {
            move |tickets: &[u8]| {
                let in_use = || tickets.iter().filter(|&&ticket| ticket != 0);
                in_use().max().zip(in_use().min()).is_none_or(|(high, low)| high - low <= most)
            }
        };
        let run =
            |most| of(Algorithm::Clustered, slots).run(Some(arrivals), are_within(most)).err();
        assert_eq!([run(slots as u8 - 1), run(slots as u8 - 2)], [None, Some(Fault::OutOfBounds)]);
    }
}

#[test]
fn bounded_tokens_wrap_round_for_ever() {
    for slots in 1..=MAX_SLOTS {
        let tickets = of(Algorithm::Bounded, slots).run(None, |_| true).unwrap();
        assert_eq!(tickets, (0..2 * slots as u8).collect());
    }
}

#[test]
fn aravinds_locks_exclude() {
    for algorithm in [Algorithm::Aravind, Algorithm::AravindRechecked] {
        for (slots, arrivals) in [(2, 8), (3, 4)] {
            assert!(of(algorithm, slots).run(Some(arrivals), |_| true).is_ok());
        }
    }
}

/// Mistakes that the search must find.
#[derive(Clone, Copy)]
enum Broken {
    TooSmallModulus,
    NoFlag,
    WaitsForTheWrongSlot,
}

impl Protocol for Broken {
    fn doorway(self, memory: &impl Memory) -> u64 {
        let ticket = match self {
            Self::TooSmallModulus => jayanti::doorway(memory, Tokens::Modulo(4)),
            _ => bakery::doorway(memory),
        };
        if let Self::NoFlag = self {
            memory.store(Register::Flag(memory.slot()), 0);
        }
        ticket
    }

    fn attempt(self, memory: &impl Memory, ticket: u64) -> bool {
        match self {
            Self::TooSmallModulus => jayanti::wait(memory, Tokens::Modulo(4), ticket),
            Self::NoFlag => bakery::wait(memory, ticket),
            Self::WaitsForTheWrongSlot => {
                let other = 1 - memory.slot();
                let is_later =
                    || (memory.load(Register::Ticket(other)), other) > (ticket, memory.slot());
                memory.wait(Blocker::Slot(memory.slot()), || {
                    memory.load(Register::Flag(other)) == 0 || is_later()
                });
            }
        }
        true
    }

    fn exit(self, memory: &impl Memory, _: u64) {
        if let Self::TooSmallModulus = self { jayanti::exit(memory) } else { bakery::exit(memory) }
    }
}

#[test]
fn the_search_finds_planted_faults() {
    let fault =
        |broken, slots, arrivals| search(broken, slots, false).run(arrivals, |_| true).err();
    assert!(fault(Broken::TooSmallModulus, 3, None).is_some());
    assert_eq!(fault(Broken::NoFlag, 2, Some(2)), Some(Fault::TwoInside));
    assert_eq!(fault(Broken::WaitsForTheWrongSlot, 2, Some(2)), Some(Fault::Stuck));
}
