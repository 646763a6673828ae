//! Recognising the locks that no hook sees, among the waits that samples have found.
//!
//! The evidence is taken in this order:
//!
//! 1. The libraries on the waiter's stack.
//! 2. What watchpoints saw of the word: whether it is released by the threads that take it.
//! 3. If they saw nothing, the names of the waiter's innermost functions.
//! 4. If they were refused, the shape of the waiter's loop. Such a lock is of unknown use.

use std::collections::{BTreeMap, BTreeSet};

use lockprof_profile::file::{Class, Metric, Profile};
use lockprof_profile::live::{Id, LoopShape, Polled};
use rustc_hash::{FxHashMap, FxHashSet};

use super::balance::apportion;
use super::grouping;
use super::kinds::{self, Evidence, Kind, Mechanism};
use super::locks::Rows;
use super::loops::{LoopId, Loops};
use super::sleeps::Sleep;
use super::watched::{self, Watched, Watches};
use crate::builder::Builder;
use crate::libraries::{self, Verdict, Way};
use crate::names::{array_or_variable, without_offset};
use crate::roles::Roles;
use crate::symbols::{Binary, Place};
use crate::untimed::{self, Waiting};
use crate::wrappers::{self, mentions_locks};

/// A lock still counts as timed if its timed waiting is this many times its sampled waiting.
const NEGLIGIBLE: u64 = 20;
/// The words of one lock are at most this many bytes apart.
const NEAR: u64 = 8;

pub struct Inputs<'a, 'b> {
    pub binaries: &'a [Binary<'b>],
    pub loops: &'a Loops,
    pub sleeps: &'a [Sleep],
    pub watches: &'a Watches,
    pub lacks_watchpoints: bool,
}

/// The function in which the program chose to take a lock, and the context that called it.
type Site = (u32, Option<u32>);

/// A part of the program in which threads wait.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    /// With the context that called its function, or from anywhere.
    Loop(LoopId, Option<u32>),
    Site(Site),
    Function(u32),
}

struct Recogniser<'a, 'b> {
    inputs: &'a Inputs<'a, 'b>,
    roles: Roles,
    /// The weights of the words that were waited for in each scope.
    words: FxHashMap<Scope, BTreeMap<u64, u64>>,
    /// For each word, the weight and the context of its largest sample.
    waiters: FxHashMap<Id<Polled>, (u64, u32)>,
    futexes: FxHashMap<u32, Place>,
    /// The module and address of each word that is in a variable.
    static_words: BTreeSet<(usize, u64)>,
    /// The hooked futex lock that is waited for at each site. Its spinning belongs to the same row.
    hooked: FxHashMap<Site, u32>,
    /// The functions that wait for different words on behalf of different callers.
    wrappers: FxHashSet<u32>,
    /// The row of each word on the heap.
    heap_rows: FxHashMap<Id<Polled>, u32>,
    /// The row that each word was given, in each scope.
    rows_of_words: FxHashMap<(Scope, Id<Polled>), u32>,
}

/// Call once the profile has its wall time.
pub fn write(inputs: &Inputs, rows: &mut Rows, builder: &mut Builder) {
    let mut waits = untimed::waits(builder);
    // A lock on the heap is named after the place that waits most.
    waits.sort_by_key(|&(index, _)| std::cmp::Reverse(builder.profile.samples[index].value));
    let (mut recogniser, profile) =
        (Recogniser::new(inputs, rows, &builder.profile), &mut builder.profile);
    let (mut known, mut counted) = (FxHashMap::default(), Vec::new());
    for (index, waiting) in waits {
        let shares = known
            .entry(waiting.context)
            .or_insert_with(|| recogniser.locks(profile, rows, waiting));
        if let Some(shares) = shares {
            let parts = apportion(
                profile.samples[index].value,
                &Vec::from_iter(shares.iter().map(|share| share.1)),
            );
            counted.push((
                index,
                waiting,
                Vec::from_iter(shares.iter().map(|share| share.0).zip(parts)),
            ));
        }
    }
    let mut samples = FxHashMap::<u32, Vec<Watched>>::default();
    for one in &inputs.watches.all {
        let mut scopes = recogniser.scopes(profile, one.waiter);
        if let Some(&row) =
            scopes.find_map(|scope| recogniser.rows_of_words.get(&(scope, one.word)))
        {
            samples.entry(row).or_default().push(*one);
        }
    }
    let mut timed = FxHashMap::<_, u64>::default();
    for sample in profile.samples.iter().filter(|sample| sample.metric() == Metric::Wait) {
        *timed.entry(sample.lock).or_default() += sample.value;
    }
    for (lock, wait) in untimed::count(profile, counted) {
        builder.profile.locks[lock as usize].is_sampled =
            wait >= timed.get(&Some(lock)).unwrap_or(&0) / NEGLIGIBLE;
        watched::blame(
            builder,
            &recogniser.roles,
            lock,
            wait,
            &samples.remove(&lock).unwrap_or_default(),
        );
    }
    grouping::name_after_callers(
        &mut builder.profile,
        &rows.kinds,
        recogniser.heap_rows.into_values().collect(),
    );
}

impl<'a, 'b> Recogniser<'a, 'b> {
    fn new(inputs: &'a Inputs<'a, 'b>, rows: &Rows, profile: &Profile) -> Self {
        let (words, waiters, hooked, heap_rows, rows_of_words) = Default::default();
        let futexes: FxHashMap<_, _> =
            inputs.sleeps.iter().filter_map(|sleep| Some((sleep.context, sleep.word?))).collect();
        let polled = inputs.watches.words.values().filter_map(|word| word.variable);
        let static_words =
            polled.chain(futexes.values().copied()).map(|at| (at.binary, at.address)).collect();
        let mut own = Self {
            inputs,
            roles: Roles::new(profile),
            words,
            waiters,
            futexes,
            static_words,
            hooked,
            wrappers: FxHashSet::default(),
            heap_rows,
            rows_of_words,
        };
        for one in inputs.watches.all.iter().filter(|one| one.weight > 0) {
            for scope in own.scopes(profile, one.waiter) {
                *own.words.entry(scope).or_default().entry(one.word.bits()).or_default() +=
                    one.weight;
            }
            let largest = own.waiters.entry(one.word).or_default();
            *largest = (one.weight, one.waiter).max(*largest);
        }
        let waiters = inputs.watches.all.iter().filter(|one| one.weight > 0);
        own.wrappers = wrappers::serving_separate_locks(waiters.filter_map(|one| {
            let (function, caller) = own.site(profile, one.waiter);
            Some((function, own.site(profile, caller?).0, one.word.bits()))
        }));
        let is_futex_lock = |&lock: &u32| {
            rows.kinds.get(lock as usize).is_some_and(|kind| {
                kind.class != Class::Condition && kind.mechanism != Mechanism::Hooked
            })
        };
        let waits = profile.samples.iter().filter(|sample| sample.metric() == Metric::Wait);
        let mut waits = Vec::from_iter(
            waits.filter_map(|one| Some((one.value, one.context, one.lock.filter(is_futex_lock)?))),
        );
        waits.sort();
        own.hooked = waits
            .into_iter()
            .map(|(_, context, lock)| (own.site(profile, context), lock))
            .collect();
        own
    }

    fn site(&self, profile: &Profile, context: u32) -> Site {
        let site = profile.contexts[self.roles.site(profile, context) as usize];
        (profile.frames[site.frame as usize].function, site.parent)
    }

    /// Narrowest first.
    fn scopes(&self, profile: &Profile, context: u32) -> impl Iterator<Item = Scope> + use<> {
        let (site, polling) =
            (self.site(profile, context), self.inputs.loops.find(profile, context));
        let in_loop = |(_, id, caller)| [Scope::Loop(id, caller), Scope::Loop(id, None)];
        let [from_caller, from_anywhere] =
            polling.map(in_loop).map_or([None; 2], |all| all.map(Some));
        [Some(Scope::Site(site)), from_caller, Some(Scope::Function(site.0)), from_anywhere]
            .into_iter()
            .flatten()
    }

    fn kind(
        &self,
        profile: &Profile,
        waiting: Waiting,
        words: &[(Id<Polled>, u64)],
    ) -> Option<Kind> {
        let (way, name) = match waiting.metric {
            Metric::WallSpin => (Way::Word, "spin"),
            Metric::WallUnknownLock => (Way::Word, "futex"),
            Metric::WallSleep => (Way::Sleep, "spin"),
            _ => (Way::Other, ""),
        };
        let verdict = libraries::verdict(profile, waiting.code, way);
        if let named @ Some(_) =
            verdict.and_then(|verdict| Kind::by_name(verdict, Mechanism::Unseen))
        {
            return named;
        }
        let shape = self.inputs.loops.shape(profile, waiting.code);
        let may_be_lock = match shape {
            Some(shape) => matches!(shape, LoopShape::Takes | LoopShape::Queues),
            // A lock's loop may be inside a larger one, which yields and starts again.
            None if waiting.metric == Metric::WallSpin => {
                self.words.contains_key(&Scope::Site(self.site(profile, waiting.code)))
            }
            None => name == "futex",
        };
        (may_be_lock && way != Way::Other && verdict != Some(Verdict::Idle)).then_some(())?;

        let all = words.iter().map(|(word, _)| self.inputs.watches.words[word].evidence);
        let evidence = all.fold(Evidence::default(), |sum, one| Evidence {
            like: sum.like + one.like,
            unlike: sum.unlike + one.unlike,
        });
        let lock = |seen_by| Kind { seen_by, ..Kind::lock(name, Mechanism::Unseen) };
        let by_names = || kinds::of_futex(profile, &self.roles, waiting.code, 0).0.class;
        match evidence.is_of_lock().ok_or_else(by_names) {
            Ok(true) => Some(lock("behaviour")),
            Err(Class::Lock) => Some(lock("name")),
            Err(Class::Unknown) if self.inputs.lacks_watchpoints && shape.is_some() => {
                Some(Kind { class: Class::Unknown, ..lock("shape") })
            }
            _ => None,
        }
    }

    /// The rows of the locks that this is waiting for, with their weights.
    fn locks(
        &mut self,
        profile: &mut Profile,
        rows: &mut Rows,
        waiting: Waiting,
    ) -> Option<Vec<(u32, u64)>> {
        let (site, futex) =
            (self.site(profile, waiting.code), self.futexes.get(&waiting.context).copied());
        let variable = |word: &Id<Polled>| self.inputs.watches.words[word].variable;
        let scopes = Vec::from_iter(self.scopes(profile, waiting.code));
        let seen = scopes.iter().find_map(|scope| self.words.get(scope)).into_iter().flatten();
        let mut words = Vec::from_iter(
            seen.filter_map(|(&word, &weight)| Some((Id::from_bits(word)?, weight))),
        );
        words.retain(|(word, _)| futex.is_none() || variable(word) == futex);

        let hooked = self.hooked.get(&site).copied().filter(|_| waiting.metric == Metric::WallSpin);
        let in_lock_loop = self.inputs.loops.shape(profile, waiting.code) == Some(LoopShape::Takes);
        let kind = self
            .kind(profile, waiting, &words)
            .or(hooked.filter(|_| in_lock_loop).map(|row| rows.kinds[row as usize]))?;
        // A spinner is mostly in its delay, which may be a function that many locks share.
        let polls =
            words.iter().map(|(word, _)| self.waiters[word]).max().map(|(_, context)| context);
        let polls = polls.filter(|&context| self.site(profile, context).0 != site.0);
        let mut code = polls.unwrap_or(waiting.code);
        // The nodes of one queue are different words too, so a queue's wrapper cannot be told this way.
        let is_queue = self.inputs.loops.shape(profile, waiting.code) == Some(LoopShape::Queues);
        if let (function, Some(caller)) = self.site(profile, code)
            && !is_queue
            && self.wrappers.contains(&function)
        {
            code = caller;
        }
        let in_place = grouping::place(profile, &self.roles, code);
        let in_place = format!("{} in {in_place}", kind.noun());
        let names = Vec::from_iter(words.iter().map(|(word, _)| self.name(variable(word))));
        let on_heap = words.iter().find_map(|(word, _)| self.heap_rows.get(word).copied());
        // The C library's locks are named as the agent names them, even in a stripped program.
        let by_offset = futex.filter(|_| libraries::takes_posix_lock(profile, waiting.code));
        let by_offset =
            by_offset.map(|word| self.inputs.binaries[word.binary].variable(word.address));
        let mut row = |name: Option<String>| match (
            hooked,
            name.or(by_offset.clone()).filter(|_| !kind.is_single),
            on_heap,
        ) {
            _ if kind.is_single => row_named(profile, rows, kind.noun(), kind),
            (Some(row), ..) | (None, None, Some(row)) => row,
            (None, Some(name), _) => row_named(profile, rows, &name, kind),
            (None, None, None) => row_named(profile, rows, &in_place, kind),
        };
        if words.is_empty() {
            return Some(vec![(row(self.name(futex)), 1)]);
        }
        let mut shares = Vec::new();
        for (&(word, weight), name) in words.iter().zip(&names) {
            // The words of an array of locks, or of the nodes of a queue, make one row.
            let is_kin = |other: &&String| {
                Some(array_or_variable(other)) == name.as_deref().map(array_or_variable)
            };
            let has_kin =
                names.iter().flatten().filter(is_kin).any(|other| Some(other) != name.as_ref());
            let row = row(name
                .as_deref()
                .map(|name| if has_kin { array_or_variable(name) } else { name }.into()));
            self.heap_rows.extend(name.is_none().then_some((word, row)));
            self.rows_of_words.extend(scopes.iter().map(|&scope| ((scope, word), row)));
            shares.push((row, weight));
        }
        Some(shares)
    }

    /// The name of a word that is in a variable. A lock's word is often not the first few bytes of
    /// it, and a lock may have several words.
    fn name(&self, word: Option<Place>) -> Option<String> {
        let Place { binary: module, address } = word?;
        let binary = &self.inputs.binaries[module];
        let name = binary.has_variable(address).then(|| binary.variable(address))?;
        let start = without_offset(&name);
        if start != name {
            return Some(
                if name.len() <= start.len() + "+0x8".len() { start } else { &name }.into(),
            );
        }
        // Fields such as `readers` and `writer` are named by the struct that has both.
        let owner = |name: &str| {
            let (owner, field) = name.rsplit_once('.')?;
            (!mentions_locks(field) && !field.contains('[')).then(|| owner.to_owned())
        };
        let near = (module, address.saturating_sub(NEAR))..=(module, address + NEAR);
        let mut others = self.static_words.range(near).map(|&(_, other)| binary.variable(other));
        let shared = owner(&name)
            .filter(|own| others.any(|other| other != name && owner(&other).as_ref() == Some(own)));
        Some(shared.unwrap_or(name))
    }
}

/// A lock's spinning and its sleep are one row, whatever showed each to be a lock.
fn row_named(profile: &mut Profile, rows: &mut Rows, name: &str, kind: Kind) -> u32 {
    let is_same = |(lock, known): (&lockprof_profile::file::Lock, &Kind)| {
        lock.name == name && known.class != Class::Condition && known.mechanism != Mechanism::Hooked
    };
    let known = profile.locks.iter().zip(&rows.kinds).position(is_same).map(|row| row as u32);
    known.unwrap_or_else(|| rows.find_or_add(profile, name.into(), kind, None))
}
