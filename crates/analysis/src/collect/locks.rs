//! Naming locks, and mapping each of the agent's lock records to a row: an entry in the profile's
//! list of locks.

use lockprof_profile::file::{self, Class, Profile};
use lockprof_profile::live::{Arena, Id, Lock, LockKind, Metric};
use rustc_hash::{FxHashMap, FxHashSet};

use super::amount;
use super::contexts::Contexts;
use super::grouping::{self, Record};
use super::kinds::{self, Evidence, Kind, Mechanism};
use super::tallies::Tally;
use crate::libraries::{self, GIL_VARIABLE, Verdict, Way};
use crate::names::{text, whole_variable, without_offset};
use crate::roles::Roles;
use crate::symbols::{Callee, Place, Search};
use crate::wrappers::calls::{Call, Stage};

#[derive(Default)]
pub struct Rows {
    pub by_record: FxHashMap<Id<Lock>, u32>,
    /// By row.
    pub kinds: Vec<Kind>,
    known: FxHashMap<(String, Kind, Option<Place>), u32>,
}

impl Rows {
    /// The row with this name and kind, and for a static lock this place.
    pub fn find_or_add(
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
                seen_by: kind.seen_by.into(),
                ..file::Lock::default()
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
    // LLVM ends the name with `.var`.
    let name = variable.strip_prefix(".gomp_critical_user_");
    match name.map(|name| name.strip_suffix(".var").unwrap_or(name)) {
        Some("") => "omp critical".into(),
        Some(name) => format!("omp critical({name})"),
        // Rust's standard library is built without the types of its variables.
        None if variable.starts_with("std::io::stdio::") => without_offset(&variable).into(),
        None => variable,
    }
}

/// The evidence for wrappers, which the profile has no samples for yet. A lock may have several
/// records, so its address stands for it.
fn calls(
    tallies: &[Tally],
    addresses: &FxHashMap<Id<Lock>, (u64, Kind)>,
) -> impl Iterator<Item = Call> + Clone {
    tallies.iter().filter_map(
        |&Tally { metric, lock, thread, context, acquired, weight, .. }| {
            let stage = match metric {
                Metric::Wait => Stage::Wait,
                Metric::Acquire => Stage::Acquire,
                Metric::Held => Stage::Work,
                Metric::Blame | Metric::HolderBlame | Metric::BriefBlame | Metric::Blocked => {
                    Stage::Release
                }
                _ => return None,
            };
            let (lock, kind) = *addresses.get(&lock?)?;
            let is_condition = kind.name == "condition";
            Some(Call {
                stage,
                lock,
                is_condition,
                thread: Some(thread),
                context,
                acquired,
                weight,
            })
        },
    )
}

/// Adds the locks to the profile.
pub fn rows(arena: Arena, tallies: &[Tally], contexts: &mut Contexts, run: &file::Run) -> Rows {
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
    let (roles, mut rows, mut unnamed) = (Roles::by_name(profile), Rows::default(), Vec::new());
    let uses = super::uses::read(arena, tallies, profile, &roles);
    // A static lock may have a record in each thread.
    let awaited = FxHashSet::from_iter(locks.iter().filter_map(|&(lock, _, _, place)| {
        place.filter(|_| uses.get(&lock.id).is_some_and(|used| used.waiter().is_some()))
    }));
    let mut addresses = FxHashMap::default();
    for (lock, kind, first_seen, place) in locks {
        let (kind, offset) = match kind {
            LockKind::Futex => kinds::of_futex(profile, &roles, first_seen, lock.expected.get()),
            kind => (Kind::of(kind), 0),
        };
        let (address, instances) =
            (lock.address.get().saturating_sub(offset), amount(&lock.instances));
        let is_awaited = place.is_some_and(|place| awaited.contains(&place));
        let place = place.map(|place| Place { address, ..place });
        let used = uses.get(&lock.id).copied().unwrap_or_default();
        let variable = place.map(|place| {
            let binary = &contexts.binaries[place.binary];
            binary.find_variable(address, if is_awaited { Search::Thorough } else { Search::Brief })
        });
        let verdict = libraries::verdict(profile, used.waiter().unwrap_or(first_seen), Way::Other);
        let is_enough = kind.class == Class::Unknown
            || used.is_enough(kind.name == "semaphore", instances, run.duration_ns);
        let evidence = if is_enough { used.evidence } else { Evidence::default() };
        let mut kind =
            kind.judged(verdict, evidence, run.exit_status != 0 && used.is_still_awaited);
        if kind.mechanism == Mechanism::Signal
            && variable.as_ref().is_some_and(|name| whole_variable(name) == GIL_VARIABLE)
        {
            kind = Kind::by_name(Verdict::Named("GIL", "mutex"), Mechanism::Signal).unwrap_or(kind);
        }
        if address & Lock::SHARED != 0 && kind.class == Class::Lock {
            kind.title = kind.title.or(Some("shared lock"));
        }
        addresses.extend((kind.class != Class::Condition).then_some((lock.id, (address, kind))));
        let row = match (arena.bytes(lock), place.zip(variable)) {
            _ if kind.is_single => rows.add_instances(profile, kind.noun().into(), kind, 0),
            (name, _) if !name.is_empty() => {
                rows.add_instances(profile, text(&name), kind, instances)
            }
            // A library's lock may have several conditions inside it.
            (_, Some((place, variable)))
                if kind.mechanism == Mechanism::Signal
                    && kind.seen_by == "name"
                    && contexts.binaries[place.binary].has_variable(address) =>
            {
                rows.add_instances(profile, without_offset(&variable).into(), kind, 0)
            }
            (_, Some((place, variable))) => {
                let alias = contexts.binaries[place.binary]
                    .symbol_and_offset(address)
                    .filter(|alias| *alias != variable);
                let row = rows.find_or_add(profile, static_name(variable), kind, Some(place));
                profile.locks[row as usize].alias = alias.unwrap_or_default();
                row
            }
            (_, None) => {
                unnamed.push(Record { id: lock.id, kind, address, instances, first_seen });
                continue;
            }
        };
        rows.by_record.insert(lock.id, row);
    }
    let roles = roles.with_evidence(profile, calls(tallies, &addresses));
    for group in grouping::groups(profile, &roles, tallies, &unnamed) {
        let row = rows.add_instances(profile, group.name(), group.kind, group.instances);
        rows.by_record.extend(group.records.into_iter().map(|id| (id, row)));
    }
    rows
}
