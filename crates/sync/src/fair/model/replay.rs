//! Turning an algorithm's own code into a state machine.
//!
//! A thread's state is its phase and what it has read in it. Running the phase again on those values
//! shows its next access. A wait that fails forgets what it read, which keeps the states finite: that
//! is why this is not loom or shuttle, which follow executions and cannot close a loop.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use crate::fair::protocol::{Blocker, Memory, Protocol, Register};

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Phase {
    Doorway,
    Attempt(u64),
    /// Until its first access, the thread is inside.
    Exit(u64),
}

#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub struct Local {
    pub slot: usize,
    pub phase: Phase,
    /// One for each access so far, and for each wait that is over.
    pub results: Vec<u64>,
}

/// Where a load stands to a wait.
#[derive(Clone, Copy, Default, Debug)]
pub enum Wait {
    #[default]
    Outside,
    Begins(Blocker),
    Within,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Load(Register, Wait),
    Store(Register, u64),
    Swap(Register, u64),
    /// The wait has failed, and its next look is in this state.
    Sleep(usize),
    /// The phase is over, and this state is next.
    Finish(usize),
}

/// What stands for a wait that is over, in place of its loads.
const OVER: u64 = u64::MAX;

enum Next {
    Do(Action),
    /// The wait that began at this result has ended so.
    Waited(usize, bool),
}

struct Replay<'a> {
    local: &'a Local,
    slots: usize,
    position: Cell<usize>,
    wait: Cell<Wait>,
    /// Once this is set, the rest of the phase runs on zeros and is ignored.
    next: RefCell<Option<Next>>,
}

impl Replay<'_> {
    fn access(&self, action: Action) -> u64 {
        let result = self.local.results.get(self.position.replace(self.position.get() + 1));
        if result.is_none() {
            self.next.borrow_mut().get_or_insert(Next::Do(action));
        }
        result.copied().unwrap_or(0)
    }
}

impl Memory for Replay<'_> {
    fn slot(&self) -> usize {
        self.local.slot
    }

    fn slots(&self) -> usize {
        self.slots
    }

    fn load(&self, register: Register) -> u64 {
        let wait = self.wait.get();
        if let Wait::Begins(_) = wait {
            self.wait.set(Wait::Within);
        }
        self.access(Action::Load(register, wait))
    }

    fn store(&self, register: Register, value: u64) {
        self.access(Action::Store(register, value));
    }

    fn swap(&self, register: Register, value: u64) -> u64 {
        self.access(Action::Swap(register, value))
    }

    fn wait(&self, blocker: Blocker, is_over: impl Fn() -> bool) {
        let start = self.position.get();
        if self.local.results.get(start) == Some(&OVER) {
            return self.position.set(start + 1);
        }
        self.wait.set(Wait::Begins(blocker));
        let is_over = is_over();
        self.next.borrow_mut().get_or_insert(Next::Waited(start, is_over));
    }
}

/// The states of all threads that have been met, by number.
pub struct Machine<P> {
    protocol: P,
    slots: usize,
    pub locals: Vec<Local>,
    numbers: HashMap<Local, usize>,
    actions: Vec<Option<Action>>,
    successors: HashMap<(usize, u64), usize>,
}

impl<P: Protocol> Machine<P> {
    pub fn new(protocol: P, slots: usize) -> Self {
        let (locals, numbers, actions, successors) = Default::default();
        Self { protocol, slots, locals, numbers, actions, successors }
    }

    /// Returns the state's number, less the loads of a wait that has just succeeded.
    fn number(&mut self, mut local: Local) -> usize {
        while let Some(Next::Waited(start, true)) = self.replay(&local).0 {
            local.results.truncate(start);
            local.results.push(OVER);
        }
        *self.numbers.entry(local).or_insert_with_key(|local| {
            self.locals.push(local.clone());
            self.actions.push(None);
            self.locals.len() - 1
        })
    }

    pub fn start(&mut self, slot: usize, phase: Phase) -> usize {
        self.number(Local { slot, phase, results: Vec::new() })
    }

    fn replay(&self, local: &Local) -> (Option<Next>, Phase) {
        let (position, wait, next) = Default::default();
        let memory = Replay { local, slots: self.slots, position, wait, next };
        let following = match local.phase {
            Phase::Doorway => Phase::Attempt(self.protocol.doorway(&memory)),
            Phase::Attempt(ticket) if self.protocol.attempt(&memory, ticket) => Phase::Exit(ticket),
            Phase::Attempt(_) => local.phase,
            Phase::Exit(ticket) => {
                self.protocol.exit(&memory, ticket);
                Phase::Doorway
            }
        };
        (memory.next.take(), following)
    }

    pub fn action(&mut self, state: usize) -> Action {
        self.actions[state].unwrap_or_else(|| {
            let mut local = self.locals[state].clone();
            let action = match self.replay(&local) {
                (Some(Next::Do(action)), _) => action,
                (Some(Next::Waited(start, _)), _) => {
                    local.results.truncate(start);
                    Action::Sleep(self.number(local))
                }
                (None, following) => Action::Finish(self.start(local.slot, following)),
            };
            *self.actions[state].insert(action)
        })
    }

    pub fn after(&mut self, state: usize, result: u64) -> usize {
        self.successors.get(&(state, result)).copied().unwrap_or_else(|| {
            let mut local = self.locals[state].clone();
            local.results.push(result);
            let next = self.number(local);
            self.successors.insert((state, result), next);
            next
        })
    }
}
