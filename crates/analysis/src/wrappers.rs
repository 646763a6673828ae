//! Recognising a lock wrapper, which only forwards a lock call, by its name or by what it was seen
//! to do.

use lockprof_profile::file::{Metric, Profile};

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

/// For each function, whether it was seen to return with a lock held, and whether to release one
/// that such a function took.
pub fn lock_takers_and_releasers(profile: &Profile) -> (Vec<bool>, Vec<bool>) {
    let function = |frame: u32| profile.frames[frame as usize].function as usize;
    let leaf = |context: u32| function(profile.contexts[context as usize].frame);
    let parent = |&context: &u32| profile.contexts[context as usize].parent;
    // For each function that took a lock, the time in its sections while it was not on the stack,
    // and while it was. One release while it is on the stack proves that it does not return with
    // the lock held.
    let mut seen = vec![[0u64; 2]; profile.functions.len()];
    let sections = || {
        let timed = profile.samples.iter();
        let timed = timed.filter(|one| matches!(one.metric(), Metric::Blame | Metric::Held));
        timed.filter_map(|sample| Some((sample, function(sample.acquired?))))
    };
    for (sample, taker) in sections() {
        let mut stack = std::iter::successors(Some(sample.context), parent);
        let is_there = stack.any(|context| leaf(context) == taker);
        let is_proof = is_there && sample.metric() == Metric::Blame;
        let sum = &mut seen[taker][usize::from(is_there)];
        *sum = sum.saturating_add(if is_proof { u64::MAX } else { sample.value });
    }
    let takes: Vec<_> = seen.iter().map(|&[without, with]| without / 4 > with).collect();
    let mut releases = vec![false; takes.len()];
    for (sample, taker) in sections().filter(|(one, _)| one.metric() == Metric::Blame) {
        releases[leaf(sample.context)] |= takes[taker];
    }
    (takes, releases)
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
