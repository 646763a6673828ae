//! Gathering the records of unnamed locks into groups, by where they are used.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use lockprof_profile::file::{self, Class, Profile};
use lockprof_profile::live::{Id, Lock, Metric};
use rustc_hash::{FxHashMap, FxHashSet};

use super::kinds::{Kind, Mechanism};
use super::tallies::Tally;
use crate::names::{base_name, shorten};
use crate::pairing::stem;
use crate::roles::Roles;

/// The agent's record of some unnamed locks.
pub struct Record {
    pub id: Id<Lock>,
    pub kind: Kind,
    pub address: u64,
    pub instances: u64,
    /// The context in which it was first seen.
    pub first_seen: u32,
}

/// What was seen at one place where a heap lock is taken. The place with the greatest `Use` names
/// the lock.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Use {
    /// A place that neither waited nor was blamed may belong to an earlier lock at the address.
    is_contended: bool,
    acquisitions: u64,
    wait: u64,
}

type Places = BTreeMap<String, Use>;

pub struct Group {
    pub kind: Kind,
    places: Places,
    pub records: Vec<Id<Lock>>,
    pub instances: u64,
}

impl Group {
    pub fn name(&self) -> String {
        let busiest = self.places.iter().max_by_key(|&(place, use_)| (use_, Reverse(place)));
        format!("{} in {}", self.kind.noun(), busiest.map_or("?", |(place, _)| place))
    }

    fn absorb(&mut self, other: Self) {
        self.records.extend(other.records);
        self.instances += other.instances;
        for (place, use_) in other.places {
            let sum = self.places.entry(place).or_default();
            sum.is_contended |= use_.is_contended;
            sum.acquisitions += use_.acquisitions;
            sum.wait += use_.wait;
        }
    }
}

pub fn place(profile: &Profile, roles: &Roles, context: u32) -> String {
    let site = profile.contexts[roles.site(profile, context) as usize];
    let frame = profile.frames[site.frame as usize];
    let name = shorten(&profile.functions[frame.function as usize].name);
    match frame.file.filter(|_| frame.line > 0) {
        Some(file) => {
            format!("{name} ({}:{})", base_name(&profile.files[file as usize]), frame.line)
        }
        None => name.into(),
    }
}

/// Renames those of the `heap` rows that are named after a wrapper, which is known to be one only
/// once its locks have their blame.
pub fn name_after_callers(profile: &mut Profile, kinds: &[Kind], heap: BTreeSet<u32>) {
    let mut largest = BTreeMap::new();
    for sample in profile.samples.iter().filter(|sample| sample.metric() == file::Metric::Wait) {
        if let Some(row) = sample.lock.filter(|row| heap.contains(row)) {
            let known = largest.entry(row as usize).or_insert((0, sample.context));
            *known = (sample.value, sample.context).max(*known);
        }
    }
    if largest.is_empty() {
        return;
    }
    let (by_name, roles) = (Roles::by_name(profile), Roles::new(profile));
    for (row, (_, context)) in largest {
        let name = |roles| format!("{} in {}", kinds[row].noun(), place(profile, roles, context));
        let (old, new) = (name(&by_name), name(&roles));
        if stem(&profile.locks[row].name) == stem(&old)
            && stem(&old) != stem(&new)
            && profile.locks.iter().all(|lock| lock.name != new)
        {
            profile.locks[row].name = new;
        }
    }
}

fn function(profile: &Profile, roles: &Roles, context: u32) -> u32 {
    let site = profile.contexts[roles.site(profile, context) as usize];
    profile.frames[site.frame as usize].function
}

pub fn groups(
    profile: &Profile,
    roles: &Roles,
    tallies: &[Tally],
    records: &[Record],
) -> Vec<Group> {
    let singles = uses(profile, roles, tallies, records);
    by_places(join_futexes(profile, roles, tallies, records, singles))
}

/// One group for each record.
fn uses(profile: &Profile, roles: &Roles, tallies: &[Tally], records: &[Record]) -> Vec<Group> {
    let mut places: FxHashMap<_, _> =
        records.iter().map(|record| (record.id, Places::new())).collect();
    let user = |tally: &Tally| (tally.lock, function(profile, roles, tally.context));
    let blamed: FxHashSet<_> =
        tallies.iter().filter(|tally| tally.metric == Metric::Blame).map(user).collect();
    for tally in
        tallies.iter().filter(|tally| matches!(tally.metric, Metric::Acquire | Metric::Wait))
    {
        if let Some(places) = tally.lock.and_then(|lock| places.get_mut(&lock)) {
            let use_ = places.entry(place(profile, roles, tally.context)).or_default();
            let waited = tally.metric == Metric::Wait;
            *if waited { &mut use_.wait } else { &mut use_.acquisitions } += tally.weight;
            use_.is_contended |= waited || blamed.contains(&user(tally));
        }
    }
    let group = |record: &Record| Group {
        kind: record.kind,
        places: (places.remove(&record.id).filter(|places| !places.is_empty()))
            .unwrap_or_else(|| [(place(profile, roles, record.first_seen), Use::default())].into()),
        records: vec![record.id],
        instances: record.instances,
    };
    records.iter().map(group).collect()
}

/// A futex has a record for each context that waits for it. Those of one lock have the same address
/// or, where each waiter has a word of its own, some function that waits for it or releases it.
fn join_futexes(
    profile: &Profile,
    roles: &Roles,
    tallies: &[Tally],
    records: &[Record],
    singles: Vec<Group>,
) -> Vec<Group> {
    let indexes: FxHashMap<_, _> =
        records.iter().enumerate().map(|(at, one)| (one.id, at)).collect();
    let by_address = records
        .iter()
        .enumerate()
        .filter(|(_, one)| matches!(one.kind.mechanism, Mechanism::Futex | Mechanism::FutexPair));
    let by_address = by_address.map(|(index, record)| (index, record.address));
    let by_function = tallies
        .iter()
        .filter(|tally| matches!(tally.metric, Metric::Wait | Metric::Blame))
        .filter_map(|tally| {
            let index = *indexes.get(&tally.lock?)?;
            let Kind { mechanism, class, .. } = records[index].kind;
            (mechanism == Mechanism::FutexPerThread && class == Class::Lock)
                .then(|| (index, function(profile, roles, tally.context).into()))
        });

    let mut leaders: Vec<_> = (0..records.len()).collect();
    let find = |leaders: &mut Vec<usize>, mut index: usize| {
        while leaders[index] != index {
            leaders[index] = leaders[leaders[index]];
            index = leaders[index];
        }
        index
    };
    let mut first_with = FxHashMap::default();
    for (index, tie) in by_address.chain(by_function) {
        let first = *first_with.entry((records[index].kind, tie)).or_insert(index);
        let (one, other) = (find(&mut leaders, first), find(&mut leaders, index));
        leaders[one.max(other)] = one.min(other);
    }

    let mut joined: BTreeMap<usize, Group> = BTreeMap::new();
    for (index, mut single) in singles.into_iter().enumerate() {
        let leader = find(&mut leaders, index);
        if !matches!(single.kind.mechanism, Mechanism::Hooked | Mechanism::Signal) {
            single.instances =
                u64::from(leader == index && single.kind.mechanism != Mechanism::FutexPerThread);
        }
        match joined.get_mut(&leader) {
            Some(group) => group.absorb(single),
            None => _ = joined.insert(leader, single),
        }
    }
    joined.into_values().collect()
}

/// Sampling sees only some of the places where a lock is used, so a lock joins the first group
/// whose places include all of its own. Sharing one place is not enough: it may be a helper.
fn by_places(mut singles: Vec<Group>) -> Vec<Group> {
    singles.sort_by_key(|single| Reverse(single.places.len()));
    let mut groups: Vec<Group> = Vec::new();
    let mut by_place: FxHashMap<String, Vec<usize>> = FxHashMap::default();
    for single in singles {
        let candidates = single.places.keys().next().and_then(|place| by_place.get(place));
        let covers = |&index: &usize| {
            let group = &groups[index];
            group.kind == single.kind
                && single.places.keys().all(|at| group.places.contains_key(at))
        };
        let Some(index) = candidates.into_iter().flatten().copied().find(covers) else {
            for place in single.places.keys() {
                by_place.entry(place.clone()).or_default().push(groups.len());
            }
            groups.push(single);
            continue;
        };
        groups[index].absorb(single);
    }
    groups
}
