//! This process's view of the recording: the mapped live tables, and its own record in them.

use std::ffi::CStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use lockprof_profile::live::{self, Arena, Id, Log, Process, Word};
use nix::errno::Errno;

use super::{File, gaps, recorder_socket, syscall};
use crate::os;

/// A page that is wiped by every kind of fork, even those that run no handler. Such a child finds
/// zeros, and so does not write to its parent's pages of the live tables.
struct ProcessState {
    process: AtomicU64,
    pid: AtomicU64,
    threads: AtomicU64,
    /// Whether `pid` is from another namespace than the recorder process's.
    is_foreign: AtomicBool,
}

pub struct Session {
    pub arena: Arena<'static>,
    /// Our own copy, since the program may change its environment.
    pub path: &'static CStr,
    /// The program's name when it started.
    pub name: &'static [u8],
    pub period: u64,
    state: &'static ProcessState,
}

static SESSION: OnceLock<Session> = OnceLock::new();

/// `None` before the agent has started, and in a process that it is not recording.
#[inline]
pub fn current() -> Option<&'static Session> {
    SESSION.get().filter(|session| session.process().is_some())
}

/// The session that the child of a `fork` has inherited, in which the child has no process record
/// yet.
pub fn inherited() -> Option<&'static Session> {
    SESSION.get()
}

/// From now on, [`current`] returns `session`.
pub fn publish(session: Session) {
    let _ = SESSION.set(session);
}

// Relaxed throughout: `ProcessState` is written while the process has one thread, except for the
// count of threads.
impl Session {
    #[inline]
    pub fn process(&self) -> Option<Id<Process>> {
        Id::from_bits(self.state.process.load(Ordering::Relaxed))
    }

    /// False in the child of a `vfork`, which shares our memory but not our signal handlers.
    pub fn is_this_process(&self) -> bool {
        self.state.pid.load(Ordering::Relaxed) == os::pid().into()
    }

    /// Counts a new thread, and returns how many came before it.
    pub fn count_thread(&self) -> u64 {
        self.state.threads.fetch_add(1, Ordering::Relaxed)
    }

    /// Whether the recorder process has ended the recording, as it does after `--duration`.
    pub fn is_over(&self) -> bool {
        self.arena.header().window_end.get() != 0
    }

    /// Tells the recorder process that this process is new, or has a module that may be new.
    pub fn announce(&self) {
        let header = self.arena.header();
        if !self.state.is_foreign.load(Ordering::Relaxed) {
            let entry = header.births.add_shared(1) as usize;
            header.newborn[entry % header.newborn.len()].set(os::pid().into());
        }
    }

    pub fn record(&self) -> Option<live::Entry<'static, Process>> {
        self.arena.get(self.process()?)
    }

    pub fn log(&self) -> Log<'static> {
        Log::new(self.arena, reserve)
    }

    pub fn open() -> Option<Self> {
        // SAFETY: the name ends in a zero, and so does what `getenv` returns.
        let path = unsafe { CStr::from_ptr(libc::getenv(live::PATH_VARIABLE.as_ptr()).as_ref()?) };
        let file =
            File::open(path, libc::O_RDWR).or_else(|| recorder_socket::ask_for_tables(path))?;
        let length = file.length()?.min(live::MAX_BYTES);
        // The mapping keeps this lock, here and in children, so the recorder process can tell when
        // all are gone.
        // SAFETY: the arguments are numbers.
        while unsafe { syscall!(SYS_flock, file.0, libc::LOCK_SH) } == Err(Errno::EINTR) {}
        let start = file.map_shared(length).ok()?;
        // SAFETY: neither mapping is ever removed, and any bits are valid words.
        let (words, state) = unsafe {
            let words = std::slice::from_raw_parts(start.as_ptr().cast::<Word>(), length / 8);
            let state = os::map_private(size_of::<ProcessState>())?.cast::<ProcessState>().as_ref();
            let _ = os::advise(words, libc::MADV_DONTDUMP);
            let _ = os::advise(state, libc::MADV_WIPEONFORK);
            (words, state)
        };
        let arena = Arena::open(words)?;
        let period = arena.header().period.get();
        Some(Self {
            arena,
            path: Box::leak(path.into()),
            name: Box::leak(gaps::program_name().into()),
            period,
            state,
        })
    }

    /// Adds a record for this process. Call it at the start, and in the child of a `fork`.
    pub fn begin_process(&self) {
        let header = self.arena.header();
        let namespace = os::stat(c"/proc/self/ns/pid").map(|namespace| namespace.st_ino);
        let is_foreign = namespace.is_some_and(|own| own != header.pid_namespace.get());
        self.state.is_foreign.store(is_foreign, Ordering::Relaxed);
        self.announce();
        let process = self.log().push_with(&[gaps::program_name()], |new: &Process| {
            new.is_foreign.set(is_foreign.into());
            new.pid.set(os::pid().into());
            new.started.set(os::now());
        });
        process.inspect(|new| header.latest_process.push_front(new.id, &new.previous));
        self.state.pid.store(os::pid().into(), Ordering::Relaxed);
        self.state.process.store(process.map_or(0, |new| new.id.bits()), Ordering::Relaxed);
    }
}

/// Gives a page of the live tables its storage, so that a full disk cannot raise `SIGBUS`.
fn reserve(page: &[Word]) -> bool {
    // SAFETY: the page was just claimed. A write by the kernel that cannot be backed is `EFAULT`.
    let backed = unsafe { syscall!(SYS_clock_gettime, libc::CLOCK_MONOTONIC, page[1..].as_ptr()) };
    if backed.is_ok() {
        page[1..3].iter().for_each(|word| word.set(0));
    }
    backed.is_ok()
}
