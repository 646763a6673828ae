//! What kind of thing a lock is. A futex, condition or semaphore may or may not be one: the libraries on its waiter's
//! stack say first, then its behaviour.

use lockprof_profile::file::{Class, Profile};
use lockprof_profile::live::{LockKind, Word};

use super::amount;
use crate::libraries::Verdict;
use crate::names::{qualified, without_arguments, words};
use crate::roles::Roles;

/// How many of the program's own frames may be used to classify a futex, beyond those of its
/// runtime.
const OWN_FRAMES: usize = 2;
/// The futex value that a parked Rust thread expects. No lock uses it.
const PARKED: u64 = u32::MAX as u64;

/// Frames that put a thread to sleep for any purpose.
const NEUTRAL: &[&str] = &[
    "parking_lot_core::thread_parker",
    "parking_lot_core::parking_lot",
    "AbslInternalPerThreadSem",
];
/// abseil's mutex also waits for conditions, through these.
const ABSEIL_CONDITIONS: &[&str] =
    &["Await", "LockWhen", "Notification", "Barrier", "BlockingCounter"];
const CONDITION_WORDS: &[&str] =
    &["cond", "condvar", "condition", "event", "notify", "baton", "latch", "future", "channel"];

/// Where the waiters of a lock sleep.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Mechanism {
    /// In a call that the agent sees together with every other use of the lock.
    Hooked,
    /// On a futex inside the lock.
    Futex,
    /// On one of two neighbouring futexes, one for readers and one for writers.
    FutexPair,
    /// Each on a futex of its own.
    FutexPerThread,
    /// On a condition or semaphore that is a part of the lock.
    Signal,
    /// Where only samples find them.
    Unseen,
}

/// The weights of the evidence that something is used as a lock, and that it is not.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    pub like: u64,
    pub unlike: u64,
}

impl Evidence {
    pub fn add(&mut self, like: &Word, unlike: &Word) {
        self.like += amount(like);
        self.unlike += amount(unlike);
    }

    /// `None` if there is no evidence.
    pub fn is_of_lock(self) -> Option<bool> {
        (self.like + self.unlike > 0).then_some(self.like >= 2 * self.unlike)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Kind {
    pub name: &'static str,
    pub class: Class,
    pub mechanism: Mechanism,
    pub seen_by: &'static str,
    /// What to call such a lock, if not by the usual noun.
    pub title: Option<&'static str>,
    /// Whether all such locks are one row, which has the title alone.
    pub is_single: bool,
}

impl Kind {
    pub const fn lock(name: &'static str, mechanism: Mechanism) -> Self {
        Self { name, class: Class::Lock, mechanism, seen_by: "", title: None, is_single: false }
    }

    pub const fn condition(name: &'static str, mechanism: Mechanism) -> Self {
        Self { class: Class::Condition, ..Self::lock(name, mechanism) }
    }

    /// The lock that a library's `verdict` names, if it does.
    pub fn by_name(verdict: Verdict, mechanism: Mechanism) -> Option<Self> {
        let lock = |name| Self { seen_by: "name", ..Self::lock(name, mechanism) };
        match verdict {
            Verdict::Lock(kind) => Some(lock(kind)),
            Verdict::Named(title, kind) => {
                Some(Self { title: Some(title), is_single: true, ..lock(kind) })
            }
            Verdict::Either(_) | Verdict::Idle => None,
        }
    }

    /// What a condition, semaphore or futex proves to be. `has_hung` says that the run failed with a thread waiting for it.
    pub fn judged(self, verdict: Option<Verdict>, evidence: Evidence, has_hung: bool) -> Self {
        let mechanism =
            if self.mechanism == Mechanism::Hooked { Mechanism::Signal } else { self.mechanism };
        if self.class == Class::Lock || !["condition", "semaphore", "futex"].contains(&self.name) {
            return self;
        }
        if let Some(named) = verdict.and_then(|verdict| Self::by_name(verdict, mechanism)) {
            return named;
        }
        let title = if let Some(Verdict::Either(title)) = verdict { Some(title) } else { None };
        match (self.class, evidence.is_of_lock().filter(|_| verdict != Some(Verdict::Idle))) {
            (Class::Unknown, Some(true)) => Self { seen_by: "behaviour", ..self },
            (Class::Unknown, None) if has_hung && verdict.is_none() => self,
            (_, Some(true)) => {
                Self { seen_by: "behaviour", title, ..Self::lock(self.name, mechanism) }
            }
            _ => Self { class: Class::Condition, ..self },
        }
    }

    pub fn of(kind: LockKind) -> Self {
        match kind {
            LockKind::Mutex => Self::lock("mutex", Mechanism::Hooked),
            LockKind::Spin => Self::lock("spin", Mechanism::Hooked),
            LockKind::ReadWrite => Self::lock("rwlock", Mechanism::Hooked),
            LockKind::OmpCritical => Self::lock("omp critical", Mechanism::Hooked),
            LockKind::OmpLock => Self::lock("omp lock", Mechanism::Hooked),
            LockKind::Marked => Self::lock("marked", Mechanism::Hooked),
            LockKind::Condition => Self::condition("condition", Mechanism::Hooked),
            LockKind::Barrier => Self::condition("barrier", Mechanism::Hooked),
            LockKind::Semaphore => Self::condition("semaphore", Mechanism::Hooked),
            LockKind::OmpBarrier => Self::condition("omp barrier", Mechanism::Hooked),
            LockKind::SystemV => Self::condition("semaphore", Mechanism::Hooked),
            LockKind::File => Self {
                seen_by: "hook",
                title: Some("file lock"),
                ..Self::lock("file", Mechanism::Futex)
            },
            LockKind::Futex => {
                Self { class: Class::Unknown, ..Self::lock("futex", Mechanism::Futex) }
            }
        }
    }

    /// Whether a waiter may be woken only after several other threads have held the lock.
    pub fn uses_wake_chain(self) -> bool {
        self.class == Class::Lock
            && matches!(self.mechanism, Mechanism::FutexPair | Mechanism::FutexPerThread)
    }

    /// What to call a lock that has no name, before saying where it is used.
    pub fn noun(self) -> &'static str {
        self.title.unwrap_or(match (self.class, self.mechanism) {
            (Class::Lock, Mechanism::FutexPerThread | Mechanism::Unseen) => "lock",
            (Class::Lock, _) => "heap lock",
            _ => self.name,
        })
    }
}

/// The kind of a futex that was waited for in `context`, and its offset within the lock.
pub fn of_futex(profile: &Profile, roles: &Roles, context: u32, expected: u64) -> (Kind, u64) {
    let parent = |&context: &u32| profile.contexts[context as usize].parent;
    let frames =
        std::iter::successors(Some(context), parent).map(|at| profile.contexts[at as usize].frame);
    let mut own = 0;
    let near = frames.take_while(|&frame| {
        own += usize::from(own > 0 || !roles.is_standard(frame));
        own <= OWN_FRAMES
    });
    let name = |frame: u32| {
        let frame = profile.frames[frame as usize];
        let name = &profile.functions[frame.function as usize].name;
        qualified(name, frame.file.map(|file| &*profile.files[file as usize]))
    };
    classify(&near.map(name).collect::<Vec<_>>(), expected)
}

/// `names` are innermost first, and the first that says anything decides.
fn classify(names: &[impl AsRef<str>], expected: u64) -> (Kind, u64) {
    let names: Vec<_> = names
        .iter()
        .map(|name| without_arguments(name.as_ref()).trim_start_matches('<').to_owned())
        .collect();
    let in_abseil = || {
        names.iter().filter(|name| name.starts_with("absl::") || name.starts_with("AbslInternal"))
    };
    let is_parked = names.iter().any(|name| name.starts_with("parking_lot"));
    let mechanism = if is_parked || in_abseil().next().is_some() {
        Mechanism::FutexPerThread
    } else {
        Mechanism::Futex
    };
    if in_abseil().any(|name| ABSEIL_CONDITIONS.iter().any(|part| name.contains(part))) {
        return (Kind::condition("condition", mechanism), 0);
    }
    let is_neutral = |name: &str| {
        NEUTRAL.iter().any(|start| name.starts_with(start))
            || name.contains("::synchronization_internal::")
            || name.ends_with("SynchSem")
    };
    let mut telling = names.iter().filter(|name| !is_neutral(name));
    // Parking may be inlined into a function of any name.
    let is_likely = |kind: &Kind| expected != PARKED || kind.name != "mutex";
    let found = telling.find_map(|name| meaning(name, mechanism)).filter(is_likely);
    // Rust's writers sleep on the second word.
    let is_writer =
        names.iter().any(|name| name.starts_with("std::") && name.ends_with("::write_contended"));
    let offset = if is_writer { 4 } else { 0 };
    let fallback = match expected {
        PARKED => Kind::condition("parking", mechanism),
        _ => Kind { mechanism, ..Kind::of(LockKind::Futex) },
    };
    (found.unwrap_or(fallback), offset)
}

fn meaning(name: &str, mechanism: Mechanism) -> Option<Kind> {
    let words = words(name);
    let has = |wanted: &[&str]| words.iter().any(|word| wanted.contains(&word.as_str()));
    let is_standard = name.starts_with("std::");
    let initialises =
        name.contains("::once") || name.starts_with("__cxa_guard") || name.contains("CallOnce");
    Some(match () {
        () if has(CONDITION_WORDS) => Kind::condition("condition", mechanism),
        () if has(&["sem", "semaphore"]) => Kind::condition("semaphore", mechanism),
        () if has(&["barrier"]) => Kind::condition("barrier", mechanism),
        () if has(&["park", "parker", "mpsc", "mpmc"]) => Kind::condition("parking", mechanism),
        // C++'s futures, latches and semaphores are all built on this.
        () if is_standard && has(&["atomic", "platform"]) => {
            Kind::condition("condition", mechanism)
        }
        () if initialises => Kind::lock("once", mechanism),
        () if words.concat().contains("rwlock") => {
            Kind::lock("rwlock", if is_standard { Mechanism::FutexPair } else { mechanism })
        }
        () if name.contains("SpinLock") => Kind::lock("mutex", Mechanism::Futex),
        () if has(&["mutex", "lock", "spinlock"]) => Kind::lock("mutex", mechanism),
        // GLib exports all that sleeps but the slow path of its mutex.
        () if name.starts_with("libglib-2.0") => Kind::lock("mutex", mechanism),
        () => return None,
    })
}

#[test]
fn a_futex_is_what_its_innermost_telling_frame_says() {
    let park = "parking_lot_core::parking_lot::park<parking_lot::condvar::Wait>";
    let sleep = "absl::lts::synchronization_internal::PerThreadSem::Wait";
    for (names, expected, kind, class) in [
        (
            &["futex_wait", "std::sys::sync::mutex::futex::Mutex::lock_contended", "Condvar::wait"]
                [..],
            2,
            "mutex",
            Class::Lock,
        ),
        (
            &["std::sys::sync::condvar::futex::Condvar::wait", "with_lock"],
            2,
            "condition",
            Class::Condition,
        ),
        (&[park, "parking_lot::raw_rwlock::RawRwLock::lock_shared_slow"], 1, "rwlock", Class::Lock),
        (
            &[park, "parking_lot::condvar::Condvar::wait_until_internal"],
            1,
            "condition",
            Class::Condition,
        ),
        (
            &[sleep, "absl::lts::Mutex::DecrementSynchSem", "absl::lts::Mutex::Block"],
            0,
            "mutex",
            Class::Lock,
        ),
        (
            &[sleep, "absl::lts::Mutex::Block", "absl::lts::Mutex::AwaitCommon"],
            0,
            "condition",
            Class::Condition,
        ),
        (
            &["std::__atomic_futex_unsigned_base::_M_futex_wait_until"],
            2,
            "condition",
            Class::Condition,
        ),
        (&[sleep, "absl::lts::Mutex::Block", "SendNotification"], 0, "mutex", Class::Lock),
        (&["std::__detail::__platform_wait<int>", "main"], 0, "condition", Class::Condition),
        (&["app+0x1f0", "app+0x300"], PARKED, "parking", Class::Condition),
        (&["app+0x1f0", "blocked_clock"], 2, "futex", Class::Unknown),
    ] {
        let (found, _) = classify(names, expected);
        assert_eq!((found.name, found.class), (kind, class), "{names:?}");
    }
}
