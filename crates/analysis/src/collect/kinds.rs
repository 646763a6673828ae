//! What kind of thing a lock is. For a futex, only the names on its waiter's stack can say.

use lockprof_profile::file::{Class, Profile};
use lockprof_profile::live::LockKind;

use crate::names::{qualified, without_arguments, words};
use crate::roles::Roles;

/// How many of the program's own frames may speak for a futex, beyond those of its runtime.
const OWN_FRAMES: usize = 2;
/// What a parked Rust thread expects, which is no lock's value.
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
pub enum Bed {
    /// In a call that the agent sees together with every other use of the lock.
    Hook,
    /// On a futex inside the lock.
    Word,
    /// On one of two neighbouring futexes, one for readers and one for writers.
    Pair,
    /// Each on a futex of its own.
    OwnWord,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Kind {
    pub name: &'static str,
    pub class: Class,
    pub bed: Bed,
}

impl Kind {
    const fn lock(name: &'static str, bed: Bed) -> Self {
        Self { name, class: Class::Lock, bed }
    }

    const fn condition(name: &'static str, bed: Bed) -> Self {
        Self { name, class: Class::Condition, bed }
    }

    pub fn of(kind: LockKind) -> Self {
        match kind {
            LockKind::Mutex => Self::lock("mutex", Bed::Hook),
            LockKind::Spin => Self::lock("spin", Bed::Hook),
            LockKind::ReadWrite => Self::lock("rwlock", Bed::Hook),
            LockKind::OmpCritical => Self::lock("omp critical", Bed::Hook),
            LockKind::OmpLock => Self::lock("omp lock", Bed::Hook),
            LockKind::Marked => Self::lock("marked", Bed::Hook),
            LockKind::Condition => Self::condition("condition", Bed::Hook),
            LockKind::Barrier => Self::condition("barrier", Bed::Hook),
            LockKind::Semaphore => Self::condition("semaphore", Bed::Hook),
            LockKind::OmpBarrier => Self::condition("omp barrier", Bed::Hook),
            LockKind::Futex => Self { name: "futex", class: Class::Unknown, bed: Bed::Word },
        }
    }

    /// Whether a waiter may be woken only after several holders have had their turns.
    pub fn is_relayed(self) -> bool {
        self.class == Class::Lock && matches!(self.bed, Bed::Pair | Bed::OwnWord)
    }

    /// What to call one that has no name, before saying where it is used.
    pub fn noun(self) -> &'static str {
        match (self.class, self.bed) {
            (Class::Lock, Bed::OwnWord) => "lock",
            (Class::Lock, _) => "heap lock",
            _ => self.name,
        }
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
    let bed = if is_parked || in_abseil().next().is_some() { Bed::OwnWord } else { Bed::Word };
    if in_abseil().any(|name| ABSEIL_CONDITIONS.iter().any(|part| name.contains(part))) {
        return (Kind::condition("condition", bed), 0);
    }
    let is_neutral = |name: &str| {
        NEUTRAL.iter().any(|start| name.starts_with(start))
            || name.contains("::synchronization_internal::")
            || name.ends_with("SynchSem")
    };
    let mut telling = names.iter().filter(|name| !is_neutral(name));
    // Parking may be inlined into a function of any name.
    let is_likely = |kind: &Kind| expected != PARKED || kind.name != "mutex";
    let found = telling.find_map(|name| meaning(name, bed)).filter(is_likely);
    // Rust's writers sleep on the second word.
    let is_writer =
        names.iter().any(|name| name.starts_with("std::") && name.ends_with("::write_contended"));
    let offset = if is_writer { 4 } else { 0 };
    let fallback = match expected {
        PARKED => Kind::condition("parking", bed),
        _ => Kind { bed, ..Kind::of(LockKind::Futex) },
    };
    (found.unwrap_or(fallback), offset)
}

fn meaning(name: &str, bed: Bed) -> Option<Kind> {
    let words = words(name);
    let has = |wanted: &[&str]| words.iter().any(|word| wanted.contains(&word.as_str()));
    let is_standard = name.starts_with("std::");
    let initialises =
        name.contains("::once") || name.starts_with("__cxa_guard") || name.contains("CallOnce");
    Some(match () {
        () if has(CONDITION_WORDS) => Kind::condition("condition", bed),
        () if has(&["sem", "semaphore"]) => Kind::condition("semaphore", bed),
        () if has(&["barrier"]) => Kind::condition("barrier", bed),
        () if has(&["park", "parker", "mpsc", "mpmc"]) => Kind::condition("parking", bed),
        // C++'s futures, latches and semaphores are all built on this.
        () if is_standard && has(&["atomic", "platform"]) => Kind::condition("condition", bed),
        () if initialises => Kind::lock("once", bed),
        () if words.concat().contains("rwlock") => {
            Kind::lock("rwlock", if is_standard { Bed::Pair } else { bed })
        }
        () if name.contains("SpinLock") => Kind::lock("mutex", Bed::Word),
        () if has(&["mutex", "lock", "spinlock"]) => Kind::lock("mutex", bed),
        // GLib exports all that sleeps but the slow path of its mutex.
        () if name.starts_with("libglib-2.0") => Kind::lock("mutex", bed),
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
