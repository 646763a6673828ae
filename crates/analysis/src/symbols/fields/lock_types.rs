//! Telling the types of locks, and those of libraries, by their names.

use crate::names::words;

/// The namespaces and crates whose members mean nothing to the program's author.
const LIBRARIES: &[&str] = &[
    "std",
    "core",
    "alloc",
    "__gnu_cxx",
    "absl",
    "boost",
    "tbb",
    "lockprof",
    "lockprof_sync",
    "lock_api",
    "parking_lot",
    "once_cell",
    "lazy_static",
    "spin",
    "crossbeam_utils",
];
/// The starts of the names of C's lock types.
const C_LOCKS: &[&str] = &["pthread_", "__pthread_", "omp_", "lockprof_"];
const OTHER_C_LOCKS: &[&str] =
    &["mtx_t", "cnd_t", "sem_t", "GMutex", "GRecMutex", "GRWLock", "GCond", "atomic_flag"];
const LOCK_NOUNS: &[&str] = &[
    "mutex",
    "mtx",
    "lock",
    "rwlock",
    "spin",
    "spinlock",
    "futex",
    "latch",
    "cond",
    "condvar",
    "condition",
    "sem",
    "semaphore",
    "barrier",
    "once",
];

pub fn is_library(namespace: &[u8]) -> bool {
    LIBRARIES.iter().any(|library| library.as_bytes() == namespace)
}

pub fn is_c_lock(name: &str) -> bool {
    C_LOCKS.iter().any(|start| name.starts_with(start)) || OTHER_C_LOCKS.contains(&name)
}

/// Whether a type's name says that it is a lock, or something else to wait for.
pub fn names_a_lock(name: &str) -> bool {
    let name = name.split('<').next().unwrap_or(name);
    let is_suffix = |word: &&String| ["t", "s", "variable", "any", "var"].contains(&word.as_str());
    let words = words(name);
    // These two are cells that hold a value.
    !matches!(name, "LazyLock" | "OnceLock")
        && words.iter().rfind(|word| !is_suffix(word)).is_some_and(|noun| {
            // `RWMutex` and `MCSLock` are one word each.
            let is_joined = |end: &str| {
                name.strip_suffix(end).is_some_and(|start| start.ends_with(char::is_uppercase))
            };
            LOCK_NOUNS.contains(&noun.as_str()) || is_joined("Lock") || is_joined("Mutex")
        })
}

#[test]
fn a_lock_type_ends_in_a_word_for_a_lock() {
    for name in ["Mutex<u8>", "ticket_lock_t", "condition_variable_any", "MCSLock", "CondVar"] {
        assert!(names_a_lock(name), "{name}");
    }
    for name in ["block", "Clock", "lock_table", "array<std::mutex, 4>", "LazyLock<u8>", "t"] {
        assert!(!names_a_lock(name), "{name}");
    }
}
