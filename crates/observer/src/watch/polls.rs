//! Finding which word a thread polls, with a breakpoint on the instruction that reads it.

use std::rc::Rc;

use lockprof_profile::live::{Id, Thread};
use rustc_hash::FxHashMap;

use super::breakpoint::{Breakpoint, Trigger};
use super::{Member, Program};
use crate::code::Loop;

/// A loop may poll another word each time, so the answer is checked this often.
const STALE_NS: u64 = 25_000_000;

struct Probe {
    member: Member,
    breakpoint: Breakpoint,
    polling: Rc<Loop>,
    word: Option<u64>,
    asked_at: u64,
}

#[derive(Default)]
pub struct Polls(FxHashMap<Id<Thread>, Probe>);

impl Polls {
    /// The address that the thread was last seen to poll in this loop.
    pub fn word(
        &mut self,
        program: &mut Program,
        member: Member,
        polling: &Rc<Loop>,
        now: u64,
    ) -> Option<u64> {
        let trigger = Trigger::Instruction(polling.poll.address);
        if let fixed @ Some(_) = polling.poll.operand.address(None) {
            return fixed;
        }
        if self.0.get(&member.id).is_none_or(|known| known.member.tid != member.tid) {
            let breakpoint = program.open(member, trigger)?;
            self.0.insert(
                member.id,
                Probe { member, breakpoint, polling: polling.clone(), word: None, asked_at: 0 },
            );
        }
        let probe = self.0.get_mut(&member.id)?;
        let known = probe.word.filter(|_| probe.polling.poll.address == polling.poll.address);
        if known.is_none() || now - probe.asked_at > STALE_NS {
            probe.breakpoint.set(None);
            probe.breakpoint.traps();
            (probe.polling, probe.word, probe.asked_at) = (polling.clone(), known, now);
            probe.breakpoint.set(Some(trigger));
        }
        known
    }

    pub fn set_breakpoints(&self) -> impl Iterator<Item = &Breakpoint> {
        self.0.values().map(|probe| &probe.breakpoint).filter(|one| one.trigger.is_some())
    }

    pub fn read(&mut self) {
        for probe in self.0.values_mut().filter(|probe| probe.breakpoint.trigger.is_some()) {
            if let Some(trap) = probe.breakpoint.traps().pop() {
                probe.breakpoint.set(None);
                probe.word = probe.polling.poll.operand.address(Some(&trap.registers));
            }
        }
    }

    pub fn close(&mut self, is_unwanted: impl Fn(u64, &Breakpoint) -> bool) {
        self.0.retain(|_, probe| !is_unwanted(probe.asked_at, &probe.breakpoint));
    }
}
