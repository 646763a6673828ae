//! Telling the program's own frames from those that only pass a lock call on.

use lockprof_profile::file::Profile;

use crate::names::{base_name, qualified, without_arguments, words};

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

/// Whether a function belongs to a standard library, or to another that supplies locks.
pub fn is_standard(name: &str, file: Option<&str>) -> bool {
    const PREFIXES: &[&str] = &[
        "std::",
        "core::",
        "__gthread_",
        "__gnu_cxx::",
        "__libcpp_",
        "__cxa_guard_",
        "libstdc++.so",
        "parking_lot::",
        "parking_lot_core::",
        "lock_api::",
        "absl::",
        "AbslInternal",
        "libabsl_",
        "g_mutex_",
        "g_rec_mutex_",
        "g_rw_lock_",
        "g_cond_",
        "g_bit_",
        "libglib-2.0.so",
        "lockprof_sync::",
        "lockprof::lock",
        "lockprof_decide_",
        "liblockprof.so",
    ];
    let name = qualified(name, file);
    let name = name.trim_start_matches('<');
    let is_standard_file = |file: &str| {
        file.contains("/include/c++/")
            || file.starts_with("/rustc/")
            || matches!(base_name(file), "lockprof.h" | "lockprof_approx.h")
            || file.ends_with("/sync/src/mark.rs")
            || file.contains("/sync/src/approx/")
    };
    PREFIXES.iter().any(|prefix| name.starts_with(prefix)) || file.is_some_and(is_standard_file)
}

pub fn is_system_library(path: &str) -> bool {
    ["libc.so", "libstdc++.so", "ld-linux", "libgomp"]
        .iter()
        .any(|name| base_name(path).starts_with(name))
}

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

/// Classifies each frame of a profile once.
pub struct Roles {
    standard: Vec<bool>,
    wrapper: Vec<bool>,
}

impl Roles {
    pub fn new(profile: &Profile) -> Self {
        let wraps: Vec<_> =
            profile.functions.iter().map(|one| is_lock_wrapper(&one.name)).collect();
        let (standard, wrapper) = (profile.frames.iter())
            .map(|frame| {
                let name = &profile.functions[frame.function as usize].name;
                let file = frame.file.map(|file| profile.files[file as usize].as_str());
                let standard = is_standard(name, file);
                (standard, standard || wraps[frame.function as usize])
            })
            .unzip();
        Self { standard, wrapper }
    }

    /// `context` without the standard library's frames at its leaf.
    pub fn above_standard(&self, profile: &Profile, context: u32) -> u32 {
        climb(profile, context, &self.standard)
    }

    /// The part of `context` that ends where the program chose to take or release a lock.
    pub fn site(&self, profile: &Profile, context: u32) -> u32 {
        climb(profile, context, &self.wrapper)
    }

    pub fn is_standard(&self, frame: u32) -> bool {
        self.standard[frame as usize]
    }
}

/// Stays put rather than climb out of the program, to a marker or the start of a thread.
fn climb(profile: &Profile, context: u32, skip: &[bool]) -> u32 {
    let get = |context: u32| profile.contexts[context as usize];
    let mut chain = std::iter::successors(Some(context), |&context| get(context).parent);
    let found = chain.find(|&context| !skip[get(context).frame as usize]);
    let in_program = |&found: &u32| {
        let function = profile.frames[get(found).frame as usize].function;
        let module = profile.functions[function as usize].module;
        module.is_some_and(|module| !is_system_library(&profile.modules[module as usize].path))
    };
    found.filter(in_program).unwrap_or(context)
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
