//! Telling the program's own frames from those of libraries and wrappers, which only forward a lock
//! call.

mod dependencies;

use lockprof_profile::file::Profile;

use crate::libraries;
use crate::names::{base_name, qualified};
use crate::wrappers::calls::{self, Call};
use crate::wrappers::{self, is_lock_wrapper};
use dependencies::{from_namespace, is_dependency};

/// A lock that is more calls than this inside dependencies is their own affair, as a scheduler's
/// is. The program did not choose to take it.
const DEPENDENCY_DEPTH: usize = 8;

/// Whether a function belongs to a standard library, or to another that supplies locks.
pub fn is_standard(name: &str, file: Option<&str>) -> bool {
    const PREFIXES: &[&str] = &[
        "std::",
        "core::",
        "alloc::sync::",
        "alloc::boxed::",
        "alloc::raw_vec::",
        "alloc::vec::",
        "__rust_",
        "__rustc::",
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
    let name = from_namespace(&name);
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
    [
        "libc.so",
        "libstdc++.so",
        "ld-linux",
        "ld-musl",
        "linux-vdso",
        "libgomp",
        "libomp.so",
        "libiomp",
    ]
    .iter()
    .any(|name| base_name(path).starts_with(name))
}

/// Classifies each frame of a profile once.
pub struct Roles {
    standard: Vec<bool>,
    wrapper: Vec<bool>,
    /// Wrappers, and any other function that returns with its lock held.
    opener: Vec<bool>,
    dependency: Vec<bool>,
    in_program: Vec<bool>,
    /// Empty if no frame is a part of a library's lock.
    in_library_lock: Vec<bool>,
}

impl Roles {
    pub fn new(profile: &Profile) -> Self {
        Self::by_name(profile).with_evidence(profile, calls::in_samples(profile))
    }

    /// Adds the wrappers that `calls` show.
    pub(crate) fn with_evidence(
        mut self,
        profile: &Profile,
        calls: impl Iterator<Item = Call> + Clone,
    ) -> Self {
        // The functions of a lock that is built on a condition have whole sections of its inner
        // mutex, so such locks are also judged without the rest.
        let mut built = calls.clone().filter(|call| call.is_condition).peekable();
        let of_built = built.peek().is_some().then(|| wrappers::judge(profile, &self, built));
        for behaviours in [wrappers::judge(profile, &self, calls)].into_iter().chain(of_built) {
            for (index, frame) in profile.frames.iter().enumerate() {
                let behaviour = behaviours[frame.function as usize];
                self.wrapper[index] |= behaviour.is_wrapper;
                self.opener[index] |= behaviour.is_wrapper || behaviour.returns_with_lock;
            }
        }
        self
    }

    /// What the names of functions, files and modules say.
    pub(crate) fn by_name(profile: &Profile) -> Self {
        let wraps = Vec::from_iter(profile.functions.iter().map(|one| {
            is_lock_wrapper(&one.name)
                || libraries::is_in_pthreads(&one.name)
                || crate::loops::is_loop(one)
                || one
                    .module
                    .is_some_and(|module| is_system_library(&profile.modules[module as usize].path))
        }));
        let (standard, (wrapper, dependency)): (_, (Vec<_>, _)) = (profile.frames.iter())
            .map(|frame| {
                let function = frame.function as usize;
                let name = &profile.functions[function].name;
                let file = frame.file.map(|file| profile.files[file as usize].as_str());
                let standard = is_standard(name, file);
                (standard, (standard || wraps[function], !standard && is_dependency(name, file)))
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
        let (opener, in_program) = (wrapper.clone(), in_program.collect());
        Self { standard, wrapper, opener, dependency, in_program, in_library_lock }
    }

    /// `context` is a call that takes a lock. Returns it without the innermost frames that return
    /// with the lock held, so that it ends in the function that contains the section.
    pub fn opening(&self, profile: &Profile, context: u32) -> u32 {
        self.own_code(profile, context, &self.opener)
    }

    /// Whether a section that this frame begins may belong to one of its callers.
    pub fn is_opener(&self, frame: u32) -> bool {
        self.opener[frame as usize] || self.dependency[frame as usize]
    }

    /// `context` without the standard library's frames at its leaf.
    pub fn above_standard(&self, profile: &Profile, context: u32) -> u32 {
        self.skip_frames(profile, context, &self.standard)
    }

    /// The part of `context` that ends where the program chose to take or release a lock.
    pub fn site(&self, profile: &Profile, context: u32) -> u32 {
        self.own_code(profile, context, &self.wrapper)
    }

    pub(crate) fn is_dependency(&self, frame: u32) -> bool {
        self.dependency[frame as usize]
    }

    pub(crate) fn is_wrapper(&self, frame: u32) -> bool {
        self.wrapper[frame as usize]
    }

    /// Drops the innermost frames that are in `skip` and, if the program's own code is near, those
    /// of its dependencies.
    fn own_code(&self, profile: &Profile, context: u32, skip: &[bool]) -> u32 {
        let frame = |context: u32| profile.contexts[context as usize].frame as usize;
        let inner = self.skip_frames(profile, self.above_library_lock(profile, context), skip);
        if !self.dependency[frame(inner)] {
            return inner;
        }
        let chain = std::iter::successors(Some(inner), |&at| profile.contexts[at as usize].parent);
        let mut near = chain.filter(|&at| !skip[frame(at)]).take(DEPENDENCY_DEPTH + 1);
        // A program may itself be built from a registry. Only its start-up code, which has no
        // source, is then outside.
        let has_source = |context: u32| profile.frames[frame(context)].file.is_some();
        near.find(|&at| !self.dependency[frame(at)])
            .filter(|&at| self.in_program[frame(at)] && (has_source(at) || !has_source(inner)))
            .unwrap_or(inner)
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
