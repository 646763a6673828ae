//! A perf event on one thread, whose samples go to a ring buffer. The thread gets no signal.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::resource::{Resource, getrlimit};
use perf_event_open_sys::bindings::{self as perf, perf_event_attr, perf_event_mmap_page};
use perf_event_open_sys::{ioctls, perf_event_open};

use crate::arch::{SAMPLED_REGISTERS, Sampled};

/// Four samples with this much of the stack fit the buffer.
const STACK_BYTES: u32 = (16 << 10) - 256;
const BUFFER_BYTES: usize = 64 << 10;

pub struct Sample {
    pub at: u64,
    pub registers: Sampled,
    pub stack: Vec<u8>,
}

pub enum Record {
    Sample(Sample),
    /// The thread got a processor, or left it.
    Switch {
        at: u64,
        is_out: bool,
        is_preempted: bool,
    },
    /// The buffer was full for a while.
    Lost,
}

pub struct Event {
    file: File,
    buffer: MmapRaw,
}

/// Those of a disabled event that samples user code every `period`, and notes context switches.
pub fn attributes(kind: u32, period: u64, has_stack: bool) -> perf_event_attr {
    let mut attributes = perf_event_attr {
        type_: kind,
        size: size_of::<perf_event_attr>() as u32,
        sample_type: (perf::PERF_SAMPLE_TIME
            | perf::PERF_SAMPLE_REGS_USER
            | perf::PERF_SAMPLE_STACK_USER) as u64,
        sample_regs_user: SAMPLED_REGISTERS,
        sample_stack_user: if has_stack { STACK_BYTES } else { 0 },
        clockid: libc::CLOCK_MONOTONIC,
        ..Default::default()
    };
    attributes.__bindgen_anon_1.sample_period = period;
    attributes.set_disabled(1);
    attributes.set_exclude_kernel(1);
    attributes.set_exclude_hv(1);
    attributes.set_use_clockid(1);
    attributes.set_context_switch(1);
    attributes.set_sample_id_all(1);
    attributes
}

/// How many events with stacks the user may have at once. Their buffers are locked memory.
pub fn allowance() -> usize {
    static ALLOWANCE: LazyLock<u64> = LazyLock::new(|| {
        let for_each = std::fs::read_to_string("/proc/sys/kernel/perf_event_mlock_kb").ok();
        let for_each = for_each.and_then(|text| text.trim().parse::<u64>().ok()).unwrap_or(0) << 10;
        let processors = std::thread::available_parallelism().map_or(1, |count| count.get() as u64);
        let limit = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft);
        limit.saturating_add(for_each * processors) / (BUFFER_BYTES as u64 + procfs::page_size())
    });
    // SAFETY: this only reads a number.
    if unsafe { libc::geteuid() } == 0 { usize::MAX } else { *ALLOWANCE as usize }
}

impl Event {
    pub fn open(tid: u32, mut attributes: perf_event_attr) -> io::Result<Self> {
        let flags = perf::PERF_FLAG_FD_CLOEXEC.into();
        // SAFETY: the attributes are valid, and the descriptor is new.
        let file = unsafe {
            match perf_event_open(&raw mut attributes, tid as i32, -1, -1, flags) {
                ..0 => return Err(io::Error::last_os_error()),
                descriptor => File::from_raw_fd(descriptor),
            }
        };
        let page = procfs::page_size() as usize;
        let length =
            page + if attributes.sample_stack_user > 0 { BUFFER_BYTES.max(page) } else { page };
        let buffer = MmapOptions::new().len(length).map_raw(&file)?;
        Ok(Self { file, buffer })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub fn set_enabled(&self, is_enabled: bool) {
        let request = if is_enabled { ioctls::ENABLE } else { ioctls::DISABLE };
        // SAFETY: the descriptor is a perf event's.
        unsafe { request(self.file.as_raw_fd(), 0) };
    }

    /// Moves a breakpoint, and returns whether it could.
    pub fn modify(&self, mut attributes: perf_event_attr) -> bool {
        // SAFETY: the descriptor is a perf event's, and the attributes are valid.
        unsafe { ioctls::MODIFY_ATTRIBUTES(self.file.as_raw_fd(), &raw mut attributes) == 0 }
    }

    /// Empties the buffer. If that has filled, the latest records are missing.
    pub fn records(&mut self) -> Vec<Record> {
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
        // SAFETY: records are made of aligned words, and the offset wraps within the data, whose size is a power of two.
        let word = |at: u64| unsafe { data.add((at & (size - 1)) as usize).cast::<u64>().read() };
        let mut records = Vec::new();
        while at < end {
            let (kind, length) = (word(at) as u32, word(at) >> 48);
            let mut words = (at + 8..at + length).step_by(8).map(word);
            let time = words.next().unwrap_or(0);
            if kind == perf::PERF_RECORD_SWITCH {
                let flags =
                    [perf::PERF_RECORD_MISC_SWITCH_OUT, perf::PERF_RECORD_MISC_SWITCH_OUT_PREEMPT];
                let [is_out, is_preempted] = flags.map(|flag| (word(at) >> 32) as u32 & flag != 0);
                records.push(Record::Switch { at: time, is_out, is_preempted });
            } else if kind == perf::PERF_RECORD_LOST {
                records.push(Record::Lost);
            } else if kind == perf::PERF_RECORD_SAMPLE && words.next() != Some(0) {
                let registers = Sampled(std::array::from_fn(|_| words.next().unwrap_or(0)));
                // The room for the stack comes first, and how much of it was filled comes last.
                let filled = words.next().map_or(0, |room| room.min(word(at + length - 8)));
                let mut stack = Vec::with_capacity(filled as usize);
                words
                    .take(filled as usize / 8)
                    .for_each(|word| stack.extend_from_slice(&word.to_ne_bytes()));
                records.push(Record::Sample(Sample { at: time, registers, stack }));
            }
            at += length.max(8);
        }
        tail.store(end, Ordering::Release);
        records
    }
}
