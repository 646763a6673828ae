//! Naming locks, and gathering the agent's records of them into rows.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lockprof_profile::file::{self, Profile};
use lockprof_profile::live::{Arena, Entry, Id, Lock, LockKind, Metric};
use rustc_hash::{FxHashMap, FxHashSet};

use super::amount;
use super::books::Tally;
use super::contexts::Contexts;
use crate::names::{Roles, base_name, shorten};
use crate::symbols::Callee;

pub type Rows = FxHashMap<Id<Lock>, u32>;

/// What was seen at one place where a heap lock is taken. The greatest names the lock.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Use {
    /// A place that neither waited nor was blamed may belong to an earlier lock at the address.
    is_contended: bool,
    acquisitions: u64,
    wait: u64,
}

type Places = BTreeMap<String, Use>;

fn kind_name(kind: LockKind) -> &'static str {
    match kind {
        LockKind::Mutex => "mutex",
        LockKind::Spin => "spin",
    }
}

fn place(profile: &Profile, roles: &Roles, context: u32) -> String {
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

/// Adds the locks to the profile, and returns the row of each record.
pub fn rows(arena: Arena, tallies: &[Tally], contexts: &mut Contexts) -> Rows {
    let mut rows = Rows::default();
    let (mut statics, mut heap) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for lock in arena.records::<Lock>() {
        let Some(kind) = LockKind::load(&lock.kind) else { continue };
        if let Some(at) = contexts.place(&lock.module, &lock.address) {
            statics.entry((at.binary, at.address, kind)).or_default().push(lock.id);
        } else if let Some(node) = lock.first_seen.id() {
            heap.extend(
                contexts.context(node, Some(Callee::Lock), None).map(|at| (lock, kind, at)),
            );
        }
    }

    let profile = &mut contexts.builder.profile;
    for ((binary, address, kind), records) in statics {
        rows.extend(records.into_iter().map(|id| (id, profile.locks.len() as u32)));
        profile.locks.push(file::Lock {
            name: contexts.binaries[binary].variable(address),
            kind: kind_name(kind).into(),
            instances: 1,
            module: Some(binary as u32),
            address,
        });
    }

    let mut named = FxHashMap::default();
    for group in group(uses(profile, tallies, heap)) {
        let busiest = group.places.iter().max_by_key(|&(place, use_)| (use_, Reverse(place)));
        let name = format!("heap lock in {}", busiest.map_or("?", |(place, _)| place));
        let row = *named.entry((name.clone(), group.kind)).or_insert_with(|| {
            let kind = kind_name(group.kind).into();
            profile.locks.push(file::Lock { name, kind, ..file::Lock::default() });
            profile.locks.len() as u32 - 1
        });
        profile.locks[row as usize].instances += group.instances;
        rows.extend(group.records.into_iter().map(|id| (id, row)));
    }
    rows
}

struct Group {
    kind: LockKind,
    places: Places,
    records: Vec<Id<Lock>>,
    instances: u64,
}

/// One group for each record, given with the context in which it was first seen.
fn uses(
    profile: &Profile,
    tallies: &[Tally],
    heap: Vec<(Entry<Lock>, LockKind, u32)>,
) -> Vec<Group> {
    let roles = Roles::new(profile);
    let mut places: FxHashMap<_, _> =
        heap.iter().map(|(lock, ..)| (lock.id, Places::new())).collect();
    let user = |tally: &Tally| {
        let site = profile.contexts[roles.site(profile, tally.context) as usize];
        (tally.lock, profile.frames[site.frame as usize].function)
    };
    let blamed: FxHashSet<_> =
        tallies.iter().filter(|tally| tally.metric == Metric::Blame).map(user).collect();
    for tally in
        tallies.iter().filter(|tally| matches!(tally.metric, Metric::Acquire | Metric::Wait))
    {
        if let Some(places) = tally.lock.and_then(|lock| places.get_mut(&lock)) {
            let use_ = places.entry(place(profile, &roles, tally.context)).or_default();
            let waited = tally.metric == Metric::Wait;
            *if waited { &mut use_.wait } else { &mut use_.acquisitions } += tally.weight;
            use_.is_contended |= waited || blamed.contains(&user(tally));
        }
    }
    let group = |(lock, kind, first_seen): (Entry<Lock>, _, _)| Group {
        kind,
        places: (places.remove(&lock.id).filter(|places| !places.is_empty()))
            .unwrap_or_else(|| [(place(profile, &roles, first_seen), Use::default())].into()),
        records: vec![lock.id],
        instances: amount(&lock.instances),
    };
    heap.into_iter().map(group).collect()
}

/// Sampling sees only some of the places where a lock is used, so a lock joins the first group
/// whose places include all of its own. Sharing one place is not enough: it may be a helper.
fn group(mut singles: Vec<Group>) -> Vec<Group> {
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
        let group = &mut groups[index];
        group.records.extend(single.records);
        group.instances += single.instances;
        for (place, use_) in single.places {
            let sum = group.places.entry(place).or_default();
            sum.is_contended |= use_.is_contended;
            sum.acquisitions += use_.acquisitions;
            sum.wait += use_.wait;
        }
    }
    groups
}
