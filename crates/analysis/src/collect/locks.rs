//! Naming locks, and mapping each of the agent's lock records to a row: an entry in the profile's
//! list of locks.

use lockprof_profile::file::{self, Profile};
use lockprof_profile::live::{Arena, Id, Lock, LockKind};
use rustc_hash::FxHashMap;

use super::amount;
use super::contexts::Contexts;
use super::grouping::{self, Record};
use super::kinds::{self, Kind, Mechanism};
use super::tallies::Tally;
use crate::names::text;
use crate::roles::Roles;
use crate::symbols::{Callee, Place};

#[derive(Default)]
pub struct Rows {
    pub by_record: FxHashMap<Id<Lock>, u32>,
    /// By row.
    pub kinds: Vec<Kind>,
    known: FxHashMap<(String, Kind, Option<Place>), u32>,
}

impl Rows {
    /// The row with this name and kind, and for a static lock this place.
    fn find_or_add(
        &mut self,
        profile: &mut Profile,
        name: String,
        kind: Kind,
        place: Option<Place>,
    ) -> u32 {
        *self.known.entry((name, kind, place)).or_insert_with_key(|(name, ..)| {
            self.kinds.push(kind);
            profile.locks.push(file::Lock {
                name: name.clone(),
                kind: kind.name.into(),
                instances: place.is_some().into(),
                module: place.map(|place| place.binary as u32),
                address: place.map_or(0, |place| place.address),
                class: kind.class as i32,
                only_waits_seen: kind.mechanism != Mechanism::Hooked,
            });
            profile.locks.len() as u32 - 1
        })
    }

    fn add_instances(
        &mut self,
        profile: &mut Profile,
        name: String,
        kind: Kind,
        instances: u64,
    ) -> u32 {
        let row = self.find_or_add(profile, name, kind, None);
        profile.locks[row as usize].instances += instances;
        row
    }
}

fn static_name(variable: String) -> String {
    match variable.strip_prefix(".gomp_critical_user_") {
        Some(name) => format!("omp critical({name})"),
        None => variable,
    }
}

/// Adds the locks to the profile.
pub fn rows(arena: Arena, tallies: &[Tally], contexts: &mut Contexts) -> Rows {
    let locks: Vec<_> = (arena.records::<Lock>())
        .filter_map(|lock| {
            let first_seen = contexts.context(lock.first_seen.id()?, Some(Callee::Lock), None)?;
            Some((
                lock,
                LockKind::load(&lock.kind)?,
                first_seen,
                contexts.place(&lock.module, &lock.address),
            ))
        })
        .collect();
    let profile = &mut contexts.builder.profile;
    let (roles, mut rows, mut unnamed) = (Roles::new(profile), Rows::default(), Vec::new());
    for (lock, kind, first_seen, place) in locks {
        let (kind, offset) = match kind {
            LockKind::Futex => kinds::of_futex(profile, &roles, first_seen, lock.expected.get()),
            kind => (Kind::of(kind), 0),
        };
        let (address, instances) =
            (lock.address.get().saturating_sub(offset), amount(&lock.instances));
        let row = match (arena.bytes(lock), place.map(|place| Place { address, ..place })) {
            (name, _) if !name.is_empty() => {
                rows.add_instances(profile, text(&name), kind, instances)
            }
            (_, Some(place)) => {
                let name = static_name(contexts.binaries[place.binary].variable(address));
                rows.find_or_add(profile, name, kind, Some(place))
            }
            (_, None) => {
                unnamed.push(Record { id: lock.id, kind, address, instances, first_seen });
                continue;
            }
        };
        rows.by_record.insert(lock.id, row);
    }
    for group in grouping::groups(profile, &roles, tallies, &unnamed) {
        let row = rows.add_instances(profile, group.name(), group.kind, group.instances);
        rows.by_record.extend(group.records.into_iter().map(|id| (id, row)));
    }
    rows
}
