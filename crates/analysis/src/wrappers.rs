//! Recognising a lock wrapper, which only forwards a lock call, by its name or by what it was seen
//! to do.

mod behaviour;
pub mod calls;
mod sightings;

use rustc_hash::{FxHashMap, FxHashSet};

pub use behaviour::judge;

use crate::names::{without_arguments, words};

/// A function whose name is made of these words alone only passes a lock call on.
const LOCK_WORDS: &[&str] = &[
    "lock",
    "unlock",
    "trylock",
    "timedlock",
    "mutex",
    "mtx",
    "spin",
    "spinlock",
    "acquire",
    "release",
    "guard",
    "cond",
    "wait",
    "timedwait",
    "rwlock",
    "rdlock",
    "wrlock",
    "futex",
];
const FILLER_WORDS: &[&str] = &[
    "try",
    "timed",
    "until",
    "for",
    "do",
    "my",
    "raw",
    "impl",
    "internal",
    "slow",
    "helper",
    "wrapper",
    "scoped",
    "unique",
    "auto",
    "recursive",
    "instrumented",
    "locker",
    "holder",
    "var",
    "py",
    "thread",
    "pthread",
    "os",
    "sys",
    "rw",
    "read",
    "write",
    "shared",
    "exclusive",
    "wake",
];

/// Whether a function seems only to wrap a lock call, so that the line to read is its caller's.
pub fn is_lock_wrapper(name: &str) -> bool {
    let plain = without_arguments(name);
    let words = words(plain.rsplit("::").next().unwrap_or_default());
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let about_locks = |word: &&str| LOCK_WORDS.contains(word);
    match words[..] {
        // A library's prefix, as in `uv_mutex_lock`.
        [_, "mutex" | "mtx" | "spin" | "spinlock" | "cond" | "rwlock" | "sem", verb]
            if about_locks(&verb) =>
        {
            true
        }
        // `Pool::acquire` and `Queue::wait` do real work; `Mutex::acquire` does not.
        ["acquire" | "release" | "wait"] => {
            ["mutex", "lock", "cond"].iter().any(|word| plain.to_lowercase().contains(word))
        }
        _ => {
            words.iter().any(about_locks)
                && words.iter().all(|word| about_locks(word) || FILLER_WORDS.contains(word))
        }
    }
}

pub fn mentions_locks(name: &str) -> bool {
    let plain = without_arguments(name);
    let words = words(plain.rsplit("::").next().unwrap_or_default());
    words.last().is_some_and(|word| LOCK_WORDS.contains(&word.as_str()))
}

/// Of the functions that wait, those with two callers that each have a lock or two of their own.
/// Each of `waits` is a function, its caller and a lock. A caller with more locks is using the
/// buckets of a table, which belong together.
pub fn serving_separate_locks(waits: impl Iterator<Item = (u32, u32, u64)>) -> FxHashSet<u32> {
    let mut all = FxHashMap::<u32, FxHashMap<u32, FxHashSet<u64>>>::default();
    for (function, caller, lock) in waits {
        all.entry(function).or_default().entry(caller).or_default().insert(lock);
    }
    all.retain(|_, callers| {
        let few = || callers.values().filter(|locks| locks.len() <= 2);
        few().any(|one| few().any(|other| one.is_disjoint(other)))
    });
    all.into_keys().collect()
}

fn is_destructor(name: &str) -> bool {
    name.starts_with('~')
        || name.contains("::~")
        || name.contains("drop_in_place")
        || name.ends_with("Drop>::drop")
}

#[test]
fn wrappers_are_told_from_code_that_uses_locks() {
    for name in [
        "rocksdb::port::Mutex::Unlock",
        "rocksdb::InstrumentedMutex::LockInternal",
        "rocksdb::port::CondVar::Wait",
        "MutexLock::~MutexLock",
        "ScopedLock<Spin>::ScopedLock",
        "uv_mutex_lock",
        "PyThread_acquire_lock_timed",
    ] {
        assert!(is_lock_wrapper(name), "{name}");
    }
    for name in ["main", "block", "update_under_lock", "Pool::acquire", "helper", "app+0x1f0"] {
        assert!(!is_lock_wrapper(name), "{name}");
    }
}
