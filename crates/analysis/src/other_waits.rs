//! The waiting that is not counted as contention, by the program's own function that waited. A lock
//! that lockprof does not recognise is among these.

use std::cmp::Reverse;

use lockprof_profile::file::{Metric, Profile};
use rustc_hash::FxHashMap;

use crate::libraries::{self, Verdict, Way};
use crate::names::{base_name, without_arguments, words};
use crate::reclassify::IDLE;
use crate::time::{JOINS, UNOBSERVED};
use crate::{Filters, Measure, Selection};

/// How many of the program's own functions, from the innermost, may show that a wait is for a lock.
const OWN_FRAMES: usize = 6;
/// Less than this, or than one part in this many of effort, cannot hide contention that matters.
const NEGLIGIBLE: (u64, u64) = (10_000_000, 100);

const LOCK_WORDS: &[&str] = &[
    "lock", "locks", "locking", "lwlock", "rwlock", "spinlock", "flock", "trylock", "rdlock",
    "wrlock", "mutex", "gil", "critical", "busy",
];
/// A condition wait passes through functions that mention its mutex.
const CONDITION_WORDS: &[&str] = &["cond", "condvar", "condition"];
/// A function that has one of these in its name only passes a wait on.
const WAITING_WORDS: &[&str] = &[
    "wait",
    "timedwait",
    "sleep",
    "usleep",
    "nanosleep",
    "futex",
    "yield",
    "pause",
    "park",
    "poll",
    "cond",
    "latch",
    "sem",
];

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Debug)]
#[non_exhaustive]
pub enum Kind {
    /// A futex, semaphore or file lock that no hook saw.
    UnknownLock,
    Spin,
    Condition,
    Io,
    Sleep,
    Other,
    /// No sample stands for it.
    Unobserved,
}

impl Kind {
    /// As JSON has it.
    pub fn key(self) -> &'static str {
        ["unknown_lock", "spin", "condition", "io", "sleep", "other", "unobserved"][self as usize]
    }
}

#[non_exhaustive]
pub struct OtherWait {
    pub kind: Kind,
    pub ns: u64,
    /// The part of `ns` in threads that slept through the run.
    pub dormant_ns: u64,
    /// The part of `ns` that may be waiting for a lock.
    pub unexplained_ns: u64,
    /// Whether its system call, or a name on its stack, suggests a lock.
    pub is_like_lock: bool,
    /// The program's function that waited, then its callers, in the largest of the contexts.
    pub callers: Vec<u32>,
    pub context: u32,
    context_ns: u64,
}

fn has_word(selection: &Selection, frame: u32, wanted: &[&str]) -> bool {
    let name = without_arguments(&selection.function(frame).name);
    words(&name).iter().any(|word| wanted.contains(&word.as_str()))
}

fn is_in_library(selection: &Selection, frame: u32) -> bool {
    let file = selection.profile.frames[frame as usize]
        .file
        .map(|file| &*selection.profile.files[file as usize]);
    let is_installed = |path: &str| {
        ["/usr/", "/lib"].iter().any(|top| path.starts_with(top)) && base_name(path).contains(".so")
    };
    selection.is_runtime(frame)
        || file.is_some_and(|file| {
            file.starts_with("/usr/include/")
                || file.contains("/.cargo/registry/")
                || file.contains("/cargo/registry/")
        })
        || selection.module(frame).is_some_and(is_installed)
}

/// The functions to show for a wait in `context`, innermost first, and whether any name suggests a lock.
fn callers(selection: &Selection, context: u32) -> (Vec<u32>, bool) {
    let code = Vec::from_iter(selection.frames(context).filter(|&frame| {
        selection.module(frame).is_some() && !crate::loops::is_loop(selection.function(frame))
    }));
    let is_named = |frame: u32| !selection.function(frame).name.contains("+0x");
    let choices: [&dyn Fn(u32) -> bool; 4] = [
        &|frame| !is_in_library(selection, frame) && is_named(frame),
        &|frame| !is_in_library(selection, frame),
        &|frame| !selection.is_runtime(frame),
        &|_| true,
    ];
    let mut choices = choices
        .iter()
        .map(|choice| Vec::from_iter(code.iter().copied().filter(|&frame| choice(frame))));
    let mut own = choices.find(|frames| !frames.is_empty()).unwrap_or_default();

    let mentions_lock = |frame: u32| {
        has_word(selection, frame, LOCK_WORDS) && !has_word(selection, frame, CONDITION_WORDS)
    };
    let in_program = own.iter().take(OWN_FRAMES).position(|&frame| mentions_lock(frame));
    let in_library = code
        .iter()
        .take_while(|&frame| Some(frame) != own.first())
        .any(|&frame| mentions_lock(frame));
    let telling =
        own.iter().take(OWN_FRAMES).position(|&frame| !has_word(selection, frame, WAITING_WORDS));
    own.drain(..in_program.or(telling).unwrap_or(0));
    (own, in_program.is_some() || in_library)
}

fn kind_of(selection: &Selection, metric: Metric, context: u32) -> Option<Kind> {
    let leaf = &*selection.function(selection.frame_of(context)).name;
    Some(match metric {
        // A thread that waits for another thread or process to end is not what holds a program up.
        _ if JOINS.contains(&leaf) || leaf == IDLE => return None,
        Metric::WallUnknownLock => Kind::UnknownLock,
        Metric::WallSpin => Kind::Spin,
        Metric::WallCondition => Kind::Condition,
        Metric::WallIo => Kind::Io,
        Metric::WallSleep => Kind::Sleep,
        Metric::WallOther if leaf == UNOBSERVED => Kind::Unobserved,
        Metric::WallOther => Kind::Other,
        _ => return None,
    })
}

/// The other waits that pass the filters. Those that are like locks come first, and those of threads that
/// slept through the run last. Conditions are left out if the selection counts them as waiting.
pub fn of(selection: &Selection, with_conditions: bool) -> Vec<OtherWait> {
    let (mut by_context, mut dormant) =
        (FxHashMap::<_, u64>::default(), FxHashMap::<_, u64>::default());
    for sample in selection.samples() {
        match sample.metric() {
            Metric::Dormant => *dormant.entry(sample.context).or_default() += sample.value,
            Metric::WallCondition if !with_conditions => {}
            Metric::WallCompute | Metric::WallRunnable | Metric::WallLock => {}
            metric if Measure::Wall.includes(metric) => {
                *by_context.entry((sample.context, metric)).or_default() += sample.value
            }
            _ => {}
        }
    }
    let mut by_function = FxHashMap::<_, OtherWait>::default();
    for ((context, metric), ns) in by_context {
        let Some(kind) = kind_of(selection, metric, context) else { continue };
        let (callers, is_named_for_lock) = callers(selection, context);
        let is_idle =
            libraries::verdict(selection.profile, context, Way::Other) == Some(Verdict::Idle);
        let is_like_lock = !is_idle && (is_named_for_lock || kind <= Kind::Spin);
        let dormant_ns = dormant.get(&context).map_or(0, |&dormant| dormant.min(ns));
        let key =
            (kind, is_like_lock, callers.first().map(|&frame| &selection.function(frame).name));
        let (unexplained_ns, context_ns) = (0, 0);
        let new = OtherWait {
            kind,
            ns: 0,
            dormant_ns: 0,
            unexplained_ns,
            is_like_lock,
            callers: Vec::new(),
            context,
            context_ns,
        };
        let wait = by_function.entry(key).or_insert(new);
        wait.ns += ns;
        wait.dormant_ns += dormant_ns;
        wait.unexplained_ns += match kind {
            _ if is_idle => 0,
            _ if is_like_lock => ns,
            Kind::Condition | Kind::Unobserved => ns - dormant_ns,
            _ => 0,
        };
        if (ns, context) > (wait.context_ns, wait.context) || wait.context_ns == 0 {
            (wait.callers, wait.context, wait.context_ns) = (callers, context, ns);
        }
    }
    let mut all = Vec::from_iter(by_function.into_values());
    // Every thread has a moment at its start or end that no sample covers.
    let wall = selection.total(Measure::Wall);
    all.retain(|wait| {
        wait.kind != Kind::Unobserved || wait.ns > (wall / 10).max(10 * NEGLIGIBLE.0)
    });
    let matters = |ns: u64| !is_negligible(selection, ns);
    all.sort_by_key(|wait| {
        let active = wait.ns - wait.dormant_ns;
        let is_active = active > wait.ns / 10;
        let rank = (is_active, wait.is_like_lock && matters(wait.ns), matters(wait.unexplained_ns));
        (Reverse((rank, if is_active { active } else { wait.ns })), wait.context)
    });
    all
}

fn is_negligible(selection: &Selection, ns: u64) -> bool {
    ns < NEGLIGIBLE.0.max(selection.effort.total() / NEGLIGIBLE.1)
}

/// How much of `waits` may be for locks, or zero if that is too little to matter.
pub fn unexplained(selection: &Selection, waits: &[OtherWait]) -> u64 {
    Some(waits.iter().map(|wait| wait.unexplained_ns).sum())
        .filter(|&ns| !is_negligible(selection, ns))
        .unwrap_or(0)
}

/// As [`unexplained`], for the whole of a profile that has been narrowed to its locks.
pub fn unexplained_in(profile: &Profile) -> u64 {
    let selection = Selection::even_if_unmatched(profile, &Filters::default());
    unexplained(&selection, &of(&selection, true))
}
