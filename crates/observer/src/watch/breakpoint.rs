//! A hardware breakpoint on one thread, as a perf event with a ring buffer. A trap sends the thread no signal.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd};
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use perf_event_open_sys::bindings::{self as perf, perf_event_attr, perf_event_mmap_page};
use perf_event_open_sys::{ioctls, perf_event_open};

use crate::arch::{BREAKPOINT_BYTES, SAMPLED_REGISTERS, Sampled};

/// Four traps with this much of the stack fit the buffer.
const STACK_BYTES: u32 = (16 << 10) - 256;
const BUFFER_BYTES: usize = 64 << 10;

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
    file: File,
    buffer: MmapRaw,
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
        let mut attributes = perf_event_attr {
            type_: perf::PERF_TYPE_BREAKPOINT,
            size: size_of::<perf_event_attr>() as u32,
            sample_type: (perf::PERF_SAMPLE_TIME
                | perf::PERF_SAMPLE_REGS_USER
                | perf::PERF_SAMPLE_STACK_USER) as u64,
            sample_regs_user: SAMPLED_REGISTERS,
            sample_stack_user: if has_stack { STACK_BYTES } else { 0 },
            clockid: libc::CLOCK_MONOTONIC,
            ..Default::default()
        };
        attributes.__bindgen_anon_1.sample_period = 1;
        attributes.__bindgen_anon_2.wakeup_events = 1;
        attributes.set_disabled(1);
        attributes.set_exclude_kernel(1);
        attributes.set_exclude_hv(1);
        attributes.set_use_clockid(1);
        attributes.set_context_switch(1);
        attributes.set_sample_id_all(1);
        aim(&mut attributes, trigger);
        // SAFETY: the attributes are valid, and the descriptor is new.
        let file = unsafe {
            match perf_event_open(
                &raw mut attributes,
                tid as i32,
                -1,
                -1,
                perf::PERF_FLAG_FD_CLOEXEC.into(),
            ) {
                ..0 => return Err(io::Error::last_os_error()),
                descriptor => File::from_raw_fd(descriptor),
            }
        };
        let page = procfs::page_size() as usize;
        let length = page + if has_stack { BUFFER_BYTES.max(page) } else { page };
        let buffer = MmapOptions::new().len(length).map_raw(&file)?;
        attributes.set_disabled(0);
        Ok(Self { file, buffer, attributes, trigger: None, runs_since: (0, false) })
    }

    /// If it cannot be set, it is left unset.
    pub fn set(&mut self, trigger: Option<Trigger>) {
        if trigger == self.trigger {
            return;
        }
        trigger.inspect(|&trigger| aim(&mut self.attributes, trigger));
        let descriptor = self.file.as_raw_fd();
        // SAFETY: the descriptor is a perf event's, and the attributes are valid.
        unsafe {
            self.trigger = trigger
                .filter(|_| ioctls::MODIFY_ATTRIBUTES(descriptor, &raw mut self.attributes) == 0);
            if self.trigger.is_none() {
                ioctls::DISABLE(descriptor, 0);
            }
        }
        self.restart_clock();
    }

    /// [`Trap::ran_ns`] counts from now.
    pub fn restart_clock(&mut self) {
        self.runs_since = (crate::now(), false);
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Empties the buffer. If that has filled, the latest traps are missing.
    pub fn traps(&mut self) -> Vec<Trap> {
        let page = self.buffer.as_mut_ptr().cast::<perf_event_mmap_page>();
        // SAFETY: the mapping starts with this page, which says where its data is. The kernel writes none of the
        // data between the tail and the head.
        let (head, tail, data, size) = unsafe {
            let data = self.buffer.as_ptr().add((*page).data_offset as usize);
            let [head, tail] = [&raw mut (*page).data_head, &raw mut (*page).data_tail]
                .map(|at| AtomicU64::from_ptr(at));
            (head, tail, data, (*page).data_size)
        };
        // Acquire and Release pair with the kernel's barriers around the data.
        let (mut at, end) = (tail.load(Ordering::Relaxed), head.load(Ordering::Acquire));
        // SAFETY: records are made of aligned words, and the offset wraps within the data.
        let word = |at: u64| unsafe { data.add((at % size) as usize).cast::<u64>().read() };
        let mut traps = Vec::new();
        while at < end {
            let (kind, length) = (word(at) as u32, word(at) >> 48);
            let mut words = (at + 8..at + length).step_by(8).map(word);
            let time = words.next().unwrap_or(0);
            if kind == perf::PERF_RECORD_SWITCH && time >= self.runs_since.0 {
                let is_first_turn = !self.runs_since.1
                    && (word(at) >> 32) as u32 & perf::PERF_RECORD_MISC_SWITCH_OUT == 0;
                self.runs_since = (if is_first_turn { time } else { self.runs_since.0 }, true);
            } else if kind == perf::PERF_RECORD_SAMPLE && words.next() != Some(0) {
                let registers = Sampled(std::array::from_fn(|_| words.next().unwrap_or(0)));
                // The room for the stack comes first, and how much of it was filled comes last.
                let filled = words.next().map_or(0, |room| room.min(word(at + length - 8)));
                let stack = words.take(filled as usize / 8).flat_map(u64::to_ne_bytes).collect();
                traps.push(Trap {
                    at: time,
                    ran_ns: time.saturating_sub(self.runs_since.0),
                    registers,
                    stack,
                });
            }
            at += length.max(8);
        }
        tail.store(end, Ordering::Release);
        traps
    }
}
