//! Matching the locks of one profile with those of another.
//!
//! A name is not enough. A heap lock is named after its busiest place, which varies from run to run;
//! two files can each have a static `lock`; and a rebuild moves a lock within its struct.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::hash::Hash;

use lockprof_profile::file::{Class, Metric, Profile};
use rustc_hash::FxHashMap;

use crate::names::{whole_variable, without_number, without_offset};
use crate::roles::is_standard;
use crate::wrappers::is_lock_wrapper;

/// The facts by which a lock is recognised in another profile.
#[derive(Clone)]
#[non_exhaustive]
pub struct LockIdentity {
    pub name: String,
    kind: String,
    is_condition: bool,
    is_on_heap: bool,
    /// Of a static lock, in its module.
    address: Option<u64>,
    /// The functions and lines that take it, busiest first.
    places: Vec<(String, u32)>,
}

impl LockIdentity {
    /// Whether its name has a field or an index, and no offset.
    fn has_field(&self) -> bool {
        let name = self.name.as_str();
        without_offset(name) == name && whole_variable(name).len() < without_number(name).len()
    }

    /// Adds the places of the same lock in another build, so that later runs of that build match it
    /// too.
    pub fn add_places(&mut self, other: Self) {
        let new =
            Vec::from_iter(other.places.into_iter().filter(|place| !self.places.contains(place)));
        self.places.extend(new);
    }
}

/// How much may have changed from one profile to the other.
#[derive(Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Between {
    Runs,
    /// Line numbers may have changed.
    Versions,
    /// Line numbers, offsets and the kind of a lock may all have changed.
    Builds,
}

/// One for each of the profile's locks.
pub fn identities(profile: &Profile) -> Vec<LockIdentity> {
    let name = |frame: u32| {
        profile.functions[profile.frames[frame as usize].function as usize].name.as_str()
    };
    let mut verdicts = vec![None; profile.frames.len()];
    let mut is_own = |&frame: &u32| {
        *verdicts[frame as usize].get_or_insert_with(|| {
            let file = profile.frames[frame as usize].file;
            let file = file.map(|file| profile.files[file as usize].as_str());
            let function = &profile.functions[profile.frames[frame as usize].function as usize];
            !crate::loops::is_loop(function)
                && !is_standard(name(frame), file)
                && !is_lock_wrapper(name(frame))
        })
    };
    let mut weights: FxHashMap<(u32, u32), u64> = FxHashMap::default();
    let entries = profile.samples.iter();
    for sample in entries.filter(|one| matches!(one.metric(), Metric::Wait | Metric::Acquire)) {
        let parent = |&context: &u32| profile.contexts[context as usize].parent;
        let stack = std::iter::successors(Some(sample.context), parent);
        let frame = stack.map(|context| profile.contexts[context as usize].frame).find(&mut is_own);
        if let Some(key) = sample.lock.zip(frame.filter(|&frame| !name(frame).starts_with('['))) {
            *weights.entry(key).or_default() += sample.value;
        }
    }
    let mut identities: Vec<_> = (profile.locks.iter())
        .map(|lock| LockIdentity {
            name: lock.name.clone(),
            kind: lock.kind.clone(),
            is_condition: lock.class() == Class::Condition,
            is_on_heap: lock.module.is_none() && lock.name.contains(" in "),
            address: lock.module.map(|_| lock.address),
            places: Vec::new(),
        })
        .collect();
    let mut weights = Vec::from_iter(weights);
    weights.sort_unstable_by_key(|&(key, weight)| (Reverse(weight), key));
    for ((lock, frame), _) in weights {
        let place = (name(frame).into(), profile.frames[frame as usize].line);
        identities[lock as usize].places.push(place);
    }
    identities
}

/// A lock's name without its line, its field or offset, and the number that a compiler gives a
/// function's static.
pub(crate) fn stem(name: &str) -> &str {
    whole_variable(name.rsplit_once(" (").map_or(name, |(name, _)| name))
}

struct Pairs<'a> {
    old: &'a [LockIdentity],
    new: &'a [LockIdentity],
    is_taken: Vec<bool>,
    partners: Vec<Option<usize>>,
}

impl<'a> Pairs<'a> {
    /// Pairs each unpaired new lock with the first unpaired old lock that has a key in common with
    /// it.
    fn by<K: Hash + Eq, I: IntoIterator<Item = K>>(
        &mut self,
        keys: impl Fn(&'a LockIdentity) -> I,
    ) {
        if !self.partners.contains(&None) {
            return;
        }
        let mut free: FxHashMap<K, VecDeque<usize>> = FxHashMap::default();
        for (index, identity) in self.old.iter().enumerate().filter(|&(at, _)| !self.is_taken[at]) {
            keys(identity)
                .into_iter()
                .for_each(|key| free.entry(key).or_default().push_back(index));
        }
        for (partner, identity) in self.partners.iter_mut().zip(self.new) {
            let take = |key| {
                let others = free.get_mut(&key)?;
                let mut others = std::iter::from_fn(|| others.pop_front());
                others.find(|&index| !std::mem::replace(&mut self.is_taken[index], true))
            };
            *partner = partner.or_else(|| keys(identity).into_iter().find_map(take));
        }
    }
}

/// For each lock of `new`, the index of the same lock in `old`. The strictest keys are tried first.
pub fn pair<'a>(
    old: &'a [LockIdentity],
    new: &'a [LockIdentity],
    between: Between,
) -> Vec<Option<usize>> {
    let (is_taken, partners) = (vec![false; old.len()], vec![None; new.len()]);
    let mut pairs = Pairs { old, new, is_taken, partners };
    let functions = |lock: &'a LockIdentity| lock.places.iter().map(|(function, _)| function);
    let on_heap = |lock: &'a LockIdentity| lock.places.iter().filter(|_| lock.is_on_heap);
    let is_rebuilt = between == Between::Builds;

    pairs.by(|lock| functions(lock).map(|function| (&lock.name, &lock.kind, function)));
    // A field keeps its name when it moves, which an offset does not.
    pairs.by(|lock| lock.has_field().then_some((&lock.name, &lock.kind)));
    // Only one of the profiles may have had the debug information that names the field.
    pairs.by(|lock| {
        lock.address.map(|address| (stem(&lock.name), &lock.kind, address)).filter(|_| !is_rebuilt)
    });
    if is_rebuilt {
        pairs.by(|lock| {
            functions(lock).filter_map(|one| Some((stem(&lock.name), lock.address?, one)))
        });
        pairs.by(|lock| functions(lock).map(|one| (stem(&lock.name), lock.is_condition, one)));
    }
    pairs.by(|lock| [(&lock.name, &lock.kind)]);
    pairs.by(|lock| on_heap(lock).map(|place| (&lock.kind, place)));
    if is_rebuilt {
        pairs.by(|lock| [(&lock.name, lock.is_condition)]);
        pairs.by(|lock| on_heap(lock).map(|(function, _)| (lock.is_condition, function)));
    } else if between == Between::Versions {
        pairs.by(|lock| on_heap(lock).map(|(function, _)| (&lock.kind, function)));
    }
    pairs.partners
}

#[test]
fn locks_are_known_by_their_users_where_names_mislead() {
    let identity = |(name, function, line): (&str, &str, u32)| LockIdentity {
        name: name.into(),
        kind: "mutex".into(),
        is_condition: false,
        is_on_heap: name.starts_with("heap "),
        address: None,
        places: vec![(function.into(), line)],
    };
    let old = [
        ("lock", "parse", 1),
        ("lock", "emit", 2),
        ("db+0x8", "read", 3),
        ("db+0x30", "write", 4),
        ("heap lock in push", "pop", 5),
        ("guard.0", "log", 6),
        ("removed", "flush", 7),
    ];
    let new = [
        ("lock", "emit", 12),
        ("db+0x30", "read", 13),
        ("db+0x58", "write", 14),
        ("heap lock in pop", "pop", 15),
        ("guard.2", "log", 16),
        ("added", "flush", 17),
    ];
    let (old, new) = (old.map(identity), new.map(identity));
    let across_builds = [Some(1), Some(2), Some(3), Some(4), Some(5), None];
    assert_eq!(pair(&old, &new, Between::Builds), across_builds);
    assert_eq!(pair(&old, &new, Between::Runs), [Some(1), Some(3), None, None, None, None]);
    assert_eq!(pair(&old, &[identity(("heap lock in pop", "pop", 5))], Between::Runs), [Some(4)]);
}

#[test]
fn an_offset_is_paired_with_the_field_that_it_was() {
    let identity = |(name, address, function): (&str, u64, &str)| LockIdentity {
        name: name.into(),
        kind: "mutex".into(),
        is_condition: false,
        is_on_heap: false,
        address: Some(address),
        places: vec![(function.into(), 1)],
    };
    let old =
        [("db+0x8", 8, "read"), ("rows+0x28", 140, "put"), ("rows", 100, "put")].map(identity);
    let new = [("rows[0]", 100, "put"), ("rows[1]", 140, "put"), ("db.lock", 8, "read")];
    for between in [Between::Runs, Between::Builds] {
        assert_eq!(pair(&old, &new.map(identity), between), [Some(2), Some(1), Some(0)]);
    }
    assert_eq!(pair(&old, &[identity(("db.lock", 64, "read"))], Between::Builds), [Some(0)]);

    let old = [("db.index", 8, "read"), ("db.log", 48, "write")].map(identity);
    assert_eq!(pair(&old, &[identity(("db.log", 8, "read"))], Between::Builds), [Some(1)]);
}
