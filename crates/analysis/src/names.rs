//! What names say about a frame, and how to make them fit on a line.

use std::borrow::Cow;
use std::fmt::Write;

use lockprof_profile::file::Profile;

/// A name up to this long keeps its template arguments.
const SHORT_ENOUGH: usize = 60;
const LONGEST: usize = 160;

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

/// Bytes as text, with whatever is not UTF-8 written as `\xNN`.
pub fn text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

pub fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Folds the template arguments of a long name to `<…>`, and cuts out the middle of a huge one.
pub fn shorten(name: &str) -> Cow<'_, str> {
    if name.len() <= SHORT_ENOUGH {
        return name.into();
    }
    let folded = fold_arguments(name).unwrap_or_else(|| name.into()).replace("[abi:cxx11]", "");
    let length = folded.chars().count();
    if length <= LONGEST {
        return folded.into();
    }
    let head = folded.chars().take(LONGEST / 2);
    head.chain(['…']).chain(folded.chars().skip(length + 1 - LONGEST / 2)).collect()
}

/// Returns `None` if the brackets do not balance.
fn fold_arguments(name: &str) -> Option<String> {
    let mut folded = String::new();
    // For each open bracket, whether its contents are kept, as in Rust's `<T as Trait>::f`.
    let mut open: Vec<bool> = Vec::new();
    for (at, character) in name.char_indices() {
        let before = &name[..at];
        let visible = open.last().is_none_or(|&kept| kept);
        let in_operator = before.trim_end_matches(['<', '>', '=', '-']).ends_with("operator");
        match character {
            '<' if !in_operator => {
                let qualifies =
                    at == 0 || name[at..].starts_with("<impl ") || before.ends_with('<');
                open.push(visible && qualifies);
                if visible {
                    folded.push_str(if qualifies { "<" } else { "<…>" });
                }
            }
            '>' if !in_operator && !before.ends_with('-') => {
                folded.extend(open.pop()?.then_some('>'));
            }
            _ if visible => folded.push(character),
            _ => {}
        }
    }
    open.is_empty().then_some(folded)
}

/// `name` without its template arguments.
pub fn without_arguments(name: &str) -> String {
    fold_arguments(name).unwrap_or_default().replace("<…>", "")
}

/// The words of a name in snake or camel case, in lower case.
pub fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for character in name.chars() {
        if character.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push('_');
        }
        spaced.push(character);
    }
    let words = spaced.split(|character: char| !character.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// A Rust function's name with its crate and module. With line tables alone, rustc leaves those out
/// for inlined functions, but the source of a library still shows them.
pub fn qualified<'a>(name: &'a str, file: Option<&str>) -> Cow<'a, str> {
    let path = || {
        let (package, module) = file?.strip_suffix(".rs")?.rsplit_once("/src/")?;
        let package = base_name(package);
        let versioned =
            package.rsplit_once('-').filter(|(_, end)| end.starts_with(char::is_numeric));
        let package = versioned.map_or(package, |(name, _)| name).replace('-', "_");
        Some(format!("{package}::{}::{name}", module.replace('/', "::")))
    };
    let is_bare = !name.starts_with('<') && !name.split('<').next().unwrap_or(name).contains("::");
    is_bare.then(path).flatten().map_or(name.into(), Cow::Owned)
}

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
        "lockprof_sync::mark::",
    ];
    let name = qualified(name, file);
    let name = name.trim_start_matches('<');
    let is_standard_file = |file: &str| {
        file.contains("/include/c++/")
            || file.starts_with("/rustc/")
            || base_name(file) == "lockprof.h"
            || file.ends_with("/sync/src/mark.rs")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_lose_only_their_arguments() {
        let long = "std::basic_string<char, std::char_traits<char>, std::allocator<char> >";
        for (name, short) in [
            ("Table<int>::insert".into(), "Table<int>::insert"),
            (format!("Map<{long}, int>::operator<"), "Map<…>::operator<"),
            (format!("Ptr<{long}>::operator->"), "Ptr<…>::operator->"),
            (format!("operator<< <{long}>"), "operator<< <…>"),
            (format!("<Vec<{long}> as Drop>::drop"), "<Vec<…> as Drop>::drop"),
            (format!("call<fn() -> {long}>::run"), "call<…>::run"),
        ] {
            assert_eq!(shorten(&name), short);
        }
        assert_eq!(shorten(&"é<".repeat(5000)).chars().count(), LONGEST);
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

    #[test]
    fn invalid_bytes_stay_distinct() {
        assert_eq!(text(b"caf\xe9 \xc3\xa9"), "caf\\xe9 é");
    }
}
