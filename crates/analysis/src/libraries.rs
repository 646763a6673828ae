//! What the waits inside well-known libraries are for. To add a library, add a row to [`LIBRARIES`].

use lockprof_profile::file::{self, Profile};

use crate::names::{base_name, qualified, without_arguments};
use crate::roles::is_system_library;

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    /// Its kind. It is named after its variable, or after where it is used.
    Lock(&'static str),
    /// Its name and kind. All such waits are one row of a report.
    Named(&'static str, &'static str),
    /// It serves as a lock and for signalling, so its behaviour decides. This is what to call it if it is a lock.
    Either(&'static str),
    Idle,
}

/// Which waits a row is about.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    /// Those within a few calls of its functions.
    Beneath,
    /// Those whose innermost function, outside the C library, is one of its own.
    Directly,
    /// The same, if the wait is a timed sleep.
    Sleep,
    /// Those for a lock that is private to glibc, beneath one of its functions.
    Glibc,
    /// Those for a futex or in a loop, in one of these functions of the C library, which may be linked statically.
    Posix,
}

struct Library {
    /// Parts of the names of the functions that wait. `^` stands for the start of a name.
    waits: &'static [&'static str],
    /// The same, for other functions that only pass a lock call on.
    passes: &'static [&'static str],
    scope: Scope,
    verdict: Verdict,
}

const fn row(scope: Scope, waits: &'static [&'static str], verdict: Verdict) -> Library {
    Library { waits, passes: &[], scope, verdict }
}

impl Library {
    const fn passing(self, passes: &'static [&'static str]) -> Self {
        Self { passes, ..self }
    }
}

use Scope::{Beneath, Directly, Glibc, Posix, Sleep};
use Verdict::{Either, Idle, Lock, Named};

/// The first row that matches decides.
#[rustfmt::skip]
const LIBRARIES: &[Library] = &[
    // glibc. Its other functions allocate, so the allocator comes first.
    row(Glibc, &["alloc", "free", "memalign", "arena"], Named("malloc arena", "glibc")),
    row(Glibc, &["tz", "localtime", "gmtime", "mktime", "timegm", "strftime", "ctime"], Named("time zone", "glibc")),
    row(Glibc, &["rand"], Named("rand state", "glibc")),
    row(Glibc, &["dl_", "^dl", "^__dl", "^ld-linux"], Named("dynamic loader", "glibc")),
    row(Glibc, &["syslog"], Named("syslog", "glibc")),
    row(Glibc, &["printf", "scanf", "_IO_", "put", "getc", "gets", "getline", "getdelim", "fread", "fwrite", "fflush", "fseek",
        "ftell", "fopen", "fclose", "lockfile", "feof", "ferror"], Named("stdio stream", "glibc")),
    row(Glibc, &["lll_lock_wait_private"], Lock("glibc")),

    // C++.
    row(Beneath, &["__shared_mutex_base::lock", "__shared_mutex_cv::lock", "^boost::shared_mutex::lock",
        "shared_timed_mutex::try_lock"], Lock("rwlock")),
    row(Beneath, &["timed_mutex::lock", "timed_mutex::try_lock"], Lock("mutex")),
    row(Beneath, &["::spin_rw_mutex::lock", "::spin_rw_mutex::upgrade", "d1::rw_mutex::lock", "queuing_rw_mutex"], Lock("rwlock")),
    row(Beneath, &["::spin_mutex::lock", "d1::mutex::lock", "::queuing_mutex::scoped_lock::acquire"], Lock("mutex")),
    row(Directly, &["^libtbb.so", "^tbb::detail::r1::"], Idle),
    row(Directly, &["^libgomp.so", "^gomp_barrier", "^gomp_team_barrier", "^libomp.so", "^libiomp", "^__kmp_"], Idle),

    // Rust's locks spin before they sleep.
    row(Beneath, &["Mutex::lock_contended", "Mutex>::lock_contended", "RawMutex::lock_slow", "RawMutex>::lock_slow"], Lock("mutex")),
    row(Beneath, &["::read_contended", "::write_contended", "::lock_shared_slow", "::lock_exclusive_slow"], Lock("rwlock")),

    // Interpreters and databases.
    row(Beneath, &["^take_gil", "^drop_gil"], Named("GIL", "mutex")),
    row(Beneath, &["^PyThread_acquire_lock"], Either("threading.Lock")).passing(&["^PyThread_release_lock"]),
    row(Beneath, &["^LWLockAcquire", "^LWLockWaitForVar"], Named("PostgreSQL's lightweight locks", "rwlock"))
        .passing(&["^LWLock"]),
    row(Beneath, &["^ProcSleep"], Named("PostgreSQL's heavyweight locks", "rwlock"))
        .passing(&["^LockAcquire", "^WaitOnLock"]),
    row(Beneath, &["^s_lock"], Named("PostgreSQL's spin locks", "spin")),
    row(Beneath, &["^wait_for_lock", "^thr_lock", "^thr_multi_lock"], Named("table locks", "rwlock")).passing(&["^thr_unlock", "^thr_multi_"]),
    row(Beneath, &["^MDL_wait::timed_wait"], Named("metadata locks", "rwlock")).passing(&["^MDL_"]),
    row(Beneath, &["^lock_wait_suspend_thread", "^row_mysql_handle_errors"], Named("InnoDB's row locks", "rwlock")),
    row(Directly, &["PlatformMonitor::wait", "PlatformEvent::park", "^Parker::park", "^libjvm.so"], Idle),
    row(Beneath, &["^sqlite3_sleep"], Idle),
    row(Sleep, &["^libsqlite3.so", "^unixSleep", "^sqlite3OsSleep", "^sqliteDefaultBusyCallback"], Named("SQLite's database lock", "file")),

    // The C library's locks, where no agent has timed them.
    row(Posix, &["pthread_mutex_lock", "pthread_mutex_timedlock", "pthread_mutex_clocklock", "pthread_mutex_cond_lock"], Lock("mutex")),
    row(Posix, &["_rwlock_rdlock", "_rwlock_wrlock", "_rwlock_timed", "_rwlock_clock"], Lock("rwlock")),
    row(Posix, &["pthread_spin_lock"], Lock("spin")),
];

/// CPython's variable that has the GIL. A stripped interpreter has no other sign of it.
pub const GIL_VARIABLE: &str = "_PyRuntime";
/// How many of the innermost functions outside the C library a row's function may be among.
pub const DEPTH: usize = 10;

fn matches(patterns: &[&str], name: &str) -> bool {
    patterns.iter().any(|pattern| match pattern.strip_prefix('^') {
        Some(start) => name.starts_with(start),
        None => name.contains(pattern),
    })
}

/// How a thread waits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Way {
    Sleep,
    /// On a futex that no hook has seen, or in a loop.
    Word,
    Other,
}

/// Whether a function is one of the C library's locks or conditions, or a part of them. In a static program
/// only its name shows that.
pub fn is_in_pthreads(name: &str) -> bool {
    const PUBLIC: &[&str] = &[
        "^pthread_mutex_",
        "^pthread_rwlock_",
        "^pthread_spin_",
        "^pthread_cond_",
        "^pthread_barrier_",
    ];
    const PRIVATE: &[&str] = &["^lll_", "^futex_", "^timedwait", "^syscall", "^cp_", "^new_sem_"];
    let bare = name.trim_start_matches("__GI").trim_start_matches('_');
    matches(PUBLIC, bare) || name.starts_with("__") && matches(PRIVATE, bare)
}

/// The names of the innermost functions of `context`: those of the C library, and those outside it.
fn names(profile: &Profile, context: u32) -> (Vec<String>, Vec<String>) {
    let (mut in_glibc, mut outside) = (Vec::new(), Vec::new());
    for context in std::iter::successors(Some(context), |&at| profile.contexts[at as usize].parent)
    {
        let frame = profile.frames[profile.contexts[context as usize].frame as usize];
        let function = &profile.functions[frame.function as usize];
        let Some(module) = function.module.map(|module| &*profile.modules[module as usize].path)
        else {
            continue;
        };
        let name = without_arguments(&qualified(
            &function.name,
            frame.file.map(|file| &*profile.files[file as usize]),
        ));
        if outside.is_empty()
            && is_system_library(module)
            && !["omp", "libstdc++"].iter().any(|name| base_name(module).contains(name))
        {
            in_glibc.push(name);
        } else if outside.len() < DEPTH {
            outside.push(name);
        } else {
            break;
        }
    }
    // In a static program, only its names show where the C library ends.
    if in_glibc.is_empty() {
        let is_libc = |name: &&String| {
            name.starts_with('_')
                || ["pthread_", "sem_", "futex_", "do_futex", "lll_"]
                    .iter()
                    .any(|start| name.starts_with(start))
        };
        in_glibc.extend(outside.iter().take_while(is_libc).cloned());
        // One of glibc's private locks is known by the function that was called, whatever its name.
        if in_glibc.iter().any(|name| name.contains("lll_lock_wait_private")) {
            in_glibc.extend(outside.get(in_glibc.len()).cloned());
        }
    }
    (in_glibc, outside)
}

/// Whether `context` is inside a function of the C library that takes a lock.
pub fn takes_posix_lock(profile: &Profile, context: u32) -> bool {
    let (names, _) = names(profile, context);
    let mut rows = LIBRARIES.iter().filter(|library| library.scope == Posix);
    rows.any(|library| names.iter().any(|name| matches(library.waits, name)))
}

/// What a call of the C library waits for, if not for a lock.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// With its kind.
    Condition(&'static str),
    Join,
}

pub fn purpose(profile: &Profile, context: u32) -> Option<Purpose> {
    let purposes: [(&[&str], _); 4] = [
        (&["pthread_cond_", "cnd_"], Purpose::Condition("condition")),
        (&["pthread_barrier_wait"], Purpose::Condition("barrier")),
        (&["sem_wait", "sem_timedwait", "sem_clockwait"], Purpose::Condition("semaphore")),
        (&["pthread_join", "join_np", "join_ex"], Purpose::Join),
    ];
    let (names, _) = names(profile, context);
    let found =
        purposes.into_iter().find(|(patterns, _)| names.iter().any(|name| matches(patterns, name)));
    found.map(|(_, purpose)| purpose)
}

/// What a wait in `context` is for, if the libraries on its stack say.
pub fn verdict(profile: &Profile, context: u32, way: Way) -> Option<Verdict> {
    let (in_glibc, outside) = names(profile, context);
    let applies = |library: &&Library| {
        let names = match library.scope {
            Beneath => &outside[..],
            Directly => outside.get(..1).unwrap_or_default(),
            Sleep => outside.get(..1).filter(|_| way == Way::Sleep).unwrap_or_default(),
            Glibc | Posix => in_glibc.get(..).filter(|_| way == Way::Word).unwrap_or_default(),
        };
        names.iter().any(|name| matches(library.waits, name))
    };
    LIBRARIES.iter().find(applies).map(|library| library.verdict)
}

/// Whether a function is a part of a library's lock, so that it and all that it calls only pass a lock call on.
pub fn is_part_of_lock(name: &str) -> bool {
    let mut locks =
        LIBRARIES.iter().filter(|library| library.scope == Beneath && library.verdict != Idle);
    locks.any(|library| matches(library.waits, name) || matches(library.passes, name))
}

/// Whether a row of the lock table is one of the locks that a library keeps for itself.
pub fn is_private_lock(lock: &file::Lock) -> bool {
    let is_named =
        |library: &Library| matches!(library.verdict, Named(name, _) if lock.name == name);
    lock.kind == "glibc" || LIBRARIES.iter().any(is_named)
}

/// Whether the file of this name is an interpreter, a virtual machine, an allocator or a library of
/// threads. What follows the name must be a version or `.so`.
pub fn is_runtime(file: &str) -> bool {
    const NAMES: &str = "python pypy ruby perl php node v8 jvm java julia lua luajit mono coreclr beam R \
        c++ c++abi tbb tbbmalloc jemalloc tcmalloc tcmalloc_minimal mimalloc mpi mpich open-pal glib";
    let file = file.strip_prefix("lib").unwrap_or(file);
    let is_ending = |rest: &str| {
        rest.is_empty()
            || rest.starts_with(".s")
            || rest.trim_start_matches('-').starts_with(char::is_numeric)
    };
    NAMES.split(' ').any(|name| file.strip_prefix(name).is_some_and(is_ending))
}

#[test]
fn a_runtime_is_known_by_its_file_and_not_by_a_part_of_that_name() {
    for file in
        ["python3.12", "libpython3.12.so.1.0", "libjvm.so", "node", "beam.smp", "libglib-2.0.so.0"]
    {
        assert!(is_runtime(file), "{file}");
    }
    for file in ["node_server", "libnodes.so", "Render", "mpi_solver", "monolith"] {
        assert!(!is_runtime(file), "{file}");
    }
}
