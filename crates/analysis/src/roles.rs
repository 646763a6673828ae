//! Telling the program's own frames from those of libraries and wrappers, which only forward a lock
//! call.

use lockprof_profile::file::Profile;

use crate::libraries;
use crate::names::{base_name, qualified};
use crate::wrappers::{is_lock_wrapper, lock_takers_and_releasers, mentions_locks};

/// Whether a function belongs to a standard library, or to another that supplies locks.
pub fn is_standard(name: &str, file: Option<&str>) -> bool {
    const PREFIXES: &[&str] = &[
        "std::",
        "core::",
        "__rust_",
        "__gthread_",
        "__gnu_cxx::",
        "__libcpp_",
        "__cxa_guard_",
        "libstdc++.so",
        "parking_lot::",
        "parking_lot_core::",
        "lock_api::",
        "absl::",
        "libc++.so",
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
            || file.contains("/include/oneapi/tbb/")
            || file.ends_with("intrin.h")
            || file.starts_with("/rustc/")
            || matches!(base_name(file), "lockprof.h" | "lockprof_approx.h")
            || file.ends_with("/sync/src/mark.rs")
            || ["/sync/src/approx/", "/sync/src/fair/", "/sync/src/adaptive/"]
                .iter()
                .any(|part| file.contains(part))
    };
    PREFIXES.iter().any(|prefix| name.starts_with(prefix)) || file.is_some_and(is_standard_file)
}

pub fn is_system_library(path: &str) -> bool {
    ["libc.so", "libstdc++.so", "ld-linux", "libgomp", "libomp.so", "libiomp"]
        .iter()
        .any(|name| base_name(path).starts_with(name))
}

/// Classifies each frame of a profile once.
pub struct Roles {
    standard: Vec<bool>,
    wrapper: Vec<bool>,
    /// Wrappers, and any other function that returns with its lock held.
    opener: Vec<bool>,
    in_program: Vec<bool>,
    /// Empty if no frame is a part of a library's lock.
    in_library_lock: Vec<bool>,
}

impl Roles {
    pub fn new(profile: &Profile) -> Self {
        let (takes, releases) = lock_takers_and_releasers(profile);
        // A name such as `db_lock` may be a wrapper's or a holder's, so it counts only with evidence.
        let wraps = profile.functions.iter().enumerate().map(|(index, one)| {
            is_lock_wrapper(&one.name)
                || one
                    .module
                    .is_some_and(|module| is_system_library(&profile.modules[module as usize].path))
                || (takes[index] || releases[index]) && mentions_locks(&one.name)
        });
        let wraps: Vec<_> = wraps.collect();
        let (standard, (wrapper, opener)) = (profile.frames.iter())
            .map(|frame| {
                let function = frame.function as usize;
                let file = frame.file.map(|file| profile.files[file as usize].as_str());
                let standard = is_standard(&profile.functions[function].name, file);
                let wrapper = standard || wraps[function];
                (standard, (wrapper, wrapper || takes[function]))
            })
            .collect();
        let in_program = profile.frames.iter().map(|frame| {
            let module = profile.functions[frame.function as usize].module;
            module.is_some_and(|module| !is_system_library(&profile.modules[module as usize].path))
        });
        let parts = Vec::from_iter(
            profile.functions.iter().map(|one| libraries::is_part_of_lock(&one.name)),
        );
        let frames = profile.frames.get(..).filter(|_| parts.contains(&true)).unwrap_or_default();
        let in_library_lock = frames.iter().map(|frame| parts[frame.function as usize]).collect();
        Self { standard, wrapper, opener, in_program: in_program.collect(), in_library_lock }
    }

    /// `context` is a call that takes a lock. Returns it without the innermost frames that return
    /// with the lock held, so that it ends in the function that contains the section.
    pub fn opening(&self, profile: &Profile, context: u32) -> u32 {
        self.skip_frames(profile, self.above_library_lock(profile, context), &self.opener)
    }

    pub fn is_opener(&self, frame: u32) -> bool {
        self.opener[frame as usize]
    }

    /// `context` without the standard library's frames at its leaf.
    pub fn above_standard(&self, profile: &Profile, context: u32) -> u32 {
        self.skip_frames(profile, context, &self.standard)
    }

    /// The part of `context` that ends where the program chose to take or release a lock.
    pub fn site(&self, profile: &Profile, context: u32) -> u32 {
        self.skip_frames(profile, self.above_library_lock(profile, context), &self.wrapper)
    }

    fn above_library_lock(&self, profile: &Profile, context: u32) -> u32 {
        let get = |context: u32| profile.contexts[context as usize];
        let depth = if self.in_library_lock.is_empty() { 0 } else { libraries::DEPTH };
        let near = std::iter::successors(Some(context), |&context| get(context).parent).take(depth);
        let outermost =
            near.filter(|&context| self.in_library_lock[get(context).frame as usize]).last();
        outermost.and_then(|context| get(context).parent).unwrap_or(context)
    }

    pub fn is_standard(&self, frame: u32) -> bool {
        self.standard[frame as usize]
    }

    /// Drops the innermost frames that are in `skip`. If that would leave the program's code, for a
    /// marker or the start of a thread, `context` is returned unchanged.
    fn skip_frames(&self, profile: &Profile, context: u32, skip: &[bool]) -> u32 {
        let get = |context: u32| profile.contexts[context as usize];
        let mut chain = std::iter::successors(Some(context), |&context| get(context).parent);
        let found = chain.find(|&context| !skip[get(context).frame as usize]);
        found.filter(|&found| self.in_program[get(found).frame as usize]).unwrap_or(context)
    }
}
