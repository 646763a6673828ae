//! The sections of this process, what its environment says of them, and their log.

use std::ffi::{OsString, c_int};
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use super::policy::is_punctuation;
use super::state::{Counts, State};
use super::thread_state::{ThreadState, mix};
use super::{LOG_VARIABLE, SEED_VARIABLE, SETTING_VARIABLE, Setting};

unsafe extern "C" {
    safe fn atexit(handler: extern "C" fn()) -> c_int;
    #[cfg(unix)]
    safe fn pthread_atfork(
        prepare: Option<extern "C" fn()>,
        parent: Option<extern "C" fn()>,
        child: Option<extern "C" fn()>,
    ) -> c_int;
}

struct Environment {
    setting: Setting,
    log: Option<PathBuf>,
}

static ENVIRONMENT: LazyLock<Environment> = LazyLock::new(Environment::read);
// Relaxed: `ENVIRONMENT` publishes the first seed, and a child of `fork` has one thread.
static SEED: AtomicU64 = AtomicU64::new(0);
static FORKS: AtomicU64 = AtomicU64::new(0);
/// A list that only grows. A lock here would show in profiles, and could be left locked by `fork`.
static SECTIONS: AtomicPtr<Entry> = AtomicPtr::new(std::ptr::null_mut());

struct Entry {
    state: State,
    next: *mut Entry,
}

/// The sections from `first`, which has been read from [`SECTIONS`] with `Acquire`.
fn sections(first: *mut Entry) -> impl Iterator<Item = &'static State> {
    // SAFETY: a listed entry is never changed or freed, and was listed with `Release`.
    let follow = |entry: *mut Entry| unsafe { entry.as_ref() };
    std::iter::successors(follow(first), move |entry| follow(entry.next)).map(|entry| &entry.state)
}

/// Reads the environment before `main`, so that a malformed setting stops the program at its start
/// and not in the middle of its work.
#[cfg(target_os = "linux")]
#[used]
#[unsafe(link_section = ".init_array")]
static READ_AT_START: extern "C" fn() = {
    extern "C" fn check() {
        _ = (setting(), parsed::<u64>(SEED_VARIABLE));
    }
    check
};

fn say(message: String) {
    let _ = writeln!(std::io::stderr(), "lockprof: {message}");
}

fn exit_with_error(variable: &str, why: impl std::fmt::Display) -> ! {
    say(format!("{variable}: {why}"));
    std::process::exit(2)
}

/// Returns `None` in a setuid program, which must not be controlled by its caller's environment.
fn variable(name: &str) -> Option<OsString> {
    #[cfg(target_os = "linux")]
    {
        unsafe extern "C" {
            safe fn getauxval(key: std::ffi::c_ulong) -> std::ffi::c_ulong;
        }
        const AT_SECURE: std::ffi::c_ulong = 23;
        if getauxval(AT_SECURE) != 0 {
            return None;
        }
    }
    std::env::var_os(name).filter(|value| !value.is_empty())
}

fn parsed<T: std::str::FromStr<Err: std::fmt::Display> + Default>(name: &str) -> T {
    let Some(text) = variable(name) else { return T::default() };
    text.to_string_lossy().trim().parse().unwrap_or_else(|why| exit_with_error(name, why))
}

fn setting() -> Setting {
    parsed(SETTING_VARIABLE)
}

impl Environment {
    fn read() -> Self {
        let log = variable(LOG_VARIABLE).and_then(|path| std::path::absolute(path).ok());
        let environment = Self { setting: setting(), log };
        if environment.log.is_some() || !environment.setting.0.is_empty() {
            atexit(at_exit);
        }
        SEED.store(parsed(SEED_VARIABLE), Ordering::Relaxed);
        #[cfg(unix)]
        pthread_atfork(Some(before_fork), None, Some(in_child));
        environment
    }
}

pub fn seed() -> u64 {
    SEED.load(Ordering::Relaxed)
}

extern "C" fn before_fork() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// Gives a child of `fork` its own random seed, and counts that start from zero.
extern "C" fn in_child() {
    SEED.store(mix(mix(seed()) ^ FORKS.load(Ordering::Relaxed)), Ordering::Relaxed);
    ThreadState::with(ThreadState::reseed);
    sections(SECTIONS.load(Ordering::Acquire)).for_each(State::forget_counts);
}

/// The state for `name`, which lasts as long as the process.
#[cold]
pub fn find(name: &str) -> &'static State {
    let name = name.trim().replace(is_punctuation, "_");
    let name = if name.is_empty() || name == "*" { "_".into() } else { name };
    let Environment { setting, log, .. } = &*ENVIRONMENT;
    loop {
        let first = SECTIONS.load(Ordering::Acquire);
        if let Some(known) = sections(first).find(|known| known.name == name) {
            return known;
        }
        let state = State::new(name.clone(), setting.policy(&name), log.is_some());
        let new = Box::into_raw(Box::new(Entry { state, next: first }));
        let is_listed =
            SECTIONS.compare_exchange(first, new, Ordering::AcqRel, Ordering::Relaxed).is_ok();
        if is_listed {
            // Log the section now too, in case the program does not end by `exit`.
            write_log(&Vec::from_iter(sections(new).take(1)));
        } else {
            // SAFETY: no other thread has seen it.
            drop(unsafe { Box::from_raw(new) });
        }
    }
}

fn write_log(sections: &[&State]) {
    let Some(path) = &ENVIRONMENT.log else { return };
    let line = |state: &&State| {
        let Counts { entered, skipped } = state.counts();
        let locks: String = state.lock_hashes().map(|hash| format!("\t{hash:x}")).collect();
        format!("{}\t{}\t{entered}\t{skipped}{locks}\n", state.name, std::process::id())
    };
    let lines: String = sections.iter().map(line).collect();
    let file = File::options().append(true).create(true).open(path);
    if let Err(why) = file.and_then(|mut file| file.write_all(lines.as_bytes())) {
        say(format!("{LOG_VARIABLE}: cannot write {path:?}: {why}"));
    }
}

extern "C" fn at_exit() {
    let sections = Vec::from_iter(sections(SECTIONS.load(Ordering::Acquire)));
    write_log(&sections);
    let used: Vec<_> = sections.iter().map(|state| state.name.as_str()).collect();
    for name in ENVIRONMENT.setting.0.keys().filter(|&name| name != "*" && !used.contains(&&**name))
    {
        say(format!("{SETTING_VARIABLE}: this process used no section {name:?}, only {used:?}"));
    }
}
