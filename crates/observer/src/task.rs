//! What `/proc` says of one thread. These files are read thousands of times a second, so they are
//! parsed in place, and kept open where there are few threads.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The scheduler's totals for a thread. Times are nanoseconds.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Totals {
    pub running: u64,
    pub runnable: u64,
    /// How often it has been given a processor.
    pub turns: u64,
}

/// A thread that is not running.
#[derive(Clone, Copy, PartialEq)]
pub struct Asleep {
    /// The number and arguments of its system call. There is none in a page fault, or if it is stopped.
    pub call: Option<(i64, [u64; 6])>,
    pub stack_pointer: u64,
    pub address: u64,
}

pub struct Task {
    pub pid: u32,
    pub tid: u32,
    /// `schedstat` and `syscall`, if they are being kept open.
    files: [Option<File>; 2],
    pub keeps_files: bool,
}

impl Task {
    pub fn new(pid: u32, tid: u32) -> Self {
        Self { pid, tid, files: [None, None], keeps_files: false }
    }

    pub fn path(&self, name: &str) -> String {
        format!("/proc/{}/task/{}/{name}", self.pid, self.tid)
    }

    fn read<'a>(&mut self, index: usize, buffer: &'a mut [u8]) -> io::Result<&'a str> {
        let kept = self.files[index].take();
        let file =
            kept.map_or_else(|| File::open(self.path(["schedstat", "syscall"][index])), Ok)?;
        let length = file.read_at(buffer, 0)?;
        self.files[index] = Some(file).filter(|_| self.keeps_files);
        str::from_utf8(&buffer[..length]).map_err(io::Error::other)
    }

    /// `None` if the thread has gone, or if this kernel keeps no such totals.
    pub fn totals(&mut self) -> Option<Totals> {
        let mut buffer = [0; 80];
        let mut numbers =
            self.read(0, &mut buffer).ok()?.split_whitespace().map(|word| word.parse().ok());
        let [running, runnable, turns] = [(); 3].map(|()| numbers.next().flatten());
        Some(Totals { running: running?, runnable: runnable?, turns: turns? })
            .filter(|all| all.turns > 0)
    }

    pub fn lacks_totals(&self) -> bool {
        Self::new(self.pid, self.tid).totals().is_none()
    }

    /// `None` if the thread is running or runnable.
    pub fn asleep(&mut self) -> io::Result<Option<Asleep>> {
        Ok(parse_call(self.read(1, &mut [0; 256])?))
    }

    /// The letter that `ps` shows.
    pub fn state(&self) -> Option<char> {
        self.status().map(|status| status.state)
    }

    /// The file `status`, which procfs refuses if the thread's name is not UTF-8.
    pub fn details(&self) -> Option<procfs::process::Status> {
        procfs::FromRead::from_read(
            String::from_utf8_lossy(&std::fs::read(self.path("status")).ok()?).as_bytes(),
        )
        .ok()
    }

    pub fn status(&self) -> Option<procfs::process::Stat> {
        procfs::FromRead::from_file(self.path("stat")).ok()
    }
}

/// A thread's name, as its record has it.
pub fn padded(name: &str) -> [u8; 16] {
    std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0))
}

fn parse_call(line: &str) -> Option<Asleep> {
    let mut words = line.split_whitespace();
    let number = words.next()?.parse().ok()?;
    let mut value = || u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
    let call = match number {
        ..0 => None,
        _ => Some((number, [value()?, value()?, value()?, value()?, value()?, value()?])),
    };
    Some(Asleep { call, stack_pointer: value()?, address: value()? })
}

#[test]
fn each_form_of_the_call_is_read() {
    let asleep = parse_call("202 0x10 0x80 0x2 0x0 0x0 0x1 0x7ffe 0x4010\n").unwrap();
    assert_eq!(
        (asleep.call, asleep.stack_pointer, asleep.address),
        (Some((202, [16, 128, 2, 0, 0, 1])), 0x7ffe, 0x4010)
    );
    assert!(parse_call("-1 0x7ffe 0x4010\n").is_some_and(|asleep| asleep.call.is_none()));
    assert!(["running\n", "", "202 0x10"].iter().all(|line| parse_call(line).is_none()));
}
