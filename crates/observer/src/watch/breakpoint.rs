//! A hardware breakpoint on one thread, as a perf event with a ring buffer. A trap sends the thread no signal.

use std::io;
use std::os::fd::BorrowedFd;

use perf_event_open_sys::bindings::{self as perf, perf_event_attr};

use crate::arch::{BREAKPOINT_BYTES, Sampled};
use crate::event::{self, Event, Record, Sample};

/// What to trap on.
#[derive(Clone, Copy, PartialEq)]
pub enum Trigger {
    Instruction(u64),
    /// An address and a length.
    Write(u64, u8),
    ReadOrWrite(u64, u8),
}

pub struct Trap {
    pub at: u64,
    /// For how long the thread had run since the breakpoint was set, at most.
    pub ran_ns: u64,
    /// For a word, they are those after the instruction. For an instruction, they are those before it.
    pub registers: Sampled,
    pub stack: Vec<u8>,
}

pub struct Breakpoint {
    event: Event,
    attributes: perf_event_attr,
    pub trigger: Option<Trigger>,
    /// When the thread first ran with this trigger, and whether it has been seen to get or lose a processor since.
    runs_since: (u64, bool),
}

fn aim(attributes: &mut perf_event_attr, trigger: Trigger) {
    let (kind, address, length) = match trigger {
        Trigger::Instruction(address) => (perf::HW_BREAKPOINT_X, address, BREAKPOINT_BYTES),
        Trigger::Write(address, bytes) => (perf::HW_BREAKPOINT_W, address, bytes.into()),
        Trigger::ReadOrWrite(address, bytes) => (perf::HW_BREAKPOINT_RW, address, bytes.into()),
    };
    attributes.bp_type = kind;
    attributes.__bindgen_anon_3.bp_addr = address;
    attributes.__bindgen_anon_4.bp_len = length;
}

impl Breakpoint {
    /// It starts unset. Only a breakpoint on a word copies the stack.
    pub fn open(tid: u32, trigger: Trigger) -> io::Result<Self> {
        let has_stack = !matches!(trigger, Trigger::Instruction(_));
        let mut attributes = event::attributes(perf::PERF_TYPE_BREAKPOINT, 1, has_stack);
        attributes.__bindgen_anon_2.wakeup_events = 1;
        aim(&mut attributes, trigger);
        let event = Event::open(tid, attributes)?;
        attributes.set_disabled(0);
        Ok(Self { event, attributes, trigger: None, runs_since: (0, false) })
    }

    /// If it cannot be set, it is left unset.
    pub fn set(&mut self, trigger: Option<Trigger>) {
        if trigger == self.trigger {
            return;
        }
        trigger.inspect(|&trigger| aim(&mut self.attributes, trigger));
        self.trigger = trigger.filter(|_| self.event.modify(self.attributes));
        if self.trigger.is_none() {
            self.event.set_enabled(false);
        }
        self.restart_clock();
    }

    /// [`Trap::ran_ns`] counts from now.
    pub fn restart_clock(&mut self) {
        self.runs_since = (crate::now(), false);
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.event.descriptor()
    }

    /// Empties the buffer. If that has filled, the latest traps are missing.
    pub fn traps(&mut self) -> Vec<Trap> {
        let mut traps = Vec::new();
        for record in self.event.records() {
            match record {
                Record::Switch { at, is_out, .. } if at >= self.runs_since.0 => {
                    let is_first_turn = !self.runs_since.1 && !is_out;
                    self.runs_since = (if is_first_turn { at } else { self.runs_since.0 }, true);
                }
                Record::Switch { .. } | Record::Lost => {}
                Record::Sample(Sample { at, registers, stack }) => {
                    traps.push(Trap {
                        at,
                        ran_ns: at.saturating_sub(self.runs_since.0),
                        registers,
                        stack,
                    });
                }
            }
        }
        traps
    }
}
