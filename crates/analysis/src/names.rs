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

/// Whether a function belongs to the C, C++ or Rust standard library.
pub fn is_standard(name: &str, file: Option<&str>) -> bool {
    const PREFIXES: &[&str] = &["std::", "core::", "__gthread_", "__gnu_cxx::", "__libcpp_"];
    let name = name.trim_start_matches('<');
    PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || file.is_some_and(|file| file.contains("/include/c++/") || file.starts_with("/rustc/"))
}

pub fn is_system_library(path: &str) -> bool {
    ["libc.so", "libstdc++.so", "ld-linux"].iter().any(|name| base_name(path).starts_with(name))
}

/// Whether a function seems only to wrap a lock call, so that the line to read is its caller's.
pub fn is_lock_wrapper(name: &str) -> bool {
    let plain = fold_arguments(name).unwrap_or_default().replace("<…>", "");
    let own_name = plain.rsplit("::").next().unwrap_or_default();
    let mut spaced = String::new();
    for character in own_name.chars() {
        if character.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push('_');
        }
        spaced.push(character);
    }
    let spaced = spaced.to_lowercase();
    let words: Vec<_> = spaced.split(['_', '~']).filter(|word| !word.is_empty()).collect();
    let about_locks = |word: &&str| LOCK_WORDS.contains(word);
    match words[..] {
        // A library's prefix, as in `uv_mutex_lock`.
        [_, "mutex" | "mtx" | "spin" | "spinlock" | "cond", verb] if about_locks(&verb) => true,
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
