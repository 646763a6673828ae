//! A named section.

use std::sync::OnceLock;

use super::state::{Counts, State};
use super::{Error, Lock, Policy, decide, registry};

/// A critical section that may be skipped. Sections of one name share their policy and counts.
///
/// In a name, `,`, `;`, `=` and control characters become `_`, so that any can be given a policy.
#[derive(Debug)]
pub struct Section {
    name: &'static str,
    state: OnceLock<&'static State>,
}

impl Section {
    pub const fn new(name: &'static str) -> Self {
        Self { name, state: OnceLock::new() }
    }

    #[inline(always)]
    fn state(&self) -> &'static State {
        self.state.get_or_init(|| registry::find(self.name))
    }

    /// Takes `lock`, or returns `None` if the section is to be skipped.
    #[inline(always)]
    #[must_use = "the lock is released at once"]
    pub fn lock<L: Lock>(&self, lock: L) -> Option<L::Guard> {
        let state = self.state();
        if state.is_passthrough() { Some(lock.lock()) } else { decide::lock(state, lock) }
    }

    /// Takes effect at once, unless the environment has given this section a policy.
    ///
    /// # Errors
    /// If the policy's number is out of range. The section then keeps the one that it had.
    pub fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        self.state().set_policy(policy)
    }

    pub fn policy(&self) -> Policy {
        self.state().policy()
    }

    pub fn counts(&self) -> Counts {
        self.state().counts()
    }
}
