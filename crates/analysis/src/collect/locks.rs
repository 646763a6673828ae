//! Naming locks, and mapping each of the agent's lock records to a row: an entry in the profile's
//! list of locks.

use lockprof_profile::file::{self, Class, Profile};
use lockprof_profile::live::{Account, Arena, Id, Lock, LockKind, Metric, Thread};
use rustc_hash::{FxHashMap, FxHashSet};

use super::amount;
use super::contexts::Contexts;
use super::grouping::{self, Record};
use super::kinds::{self, Evidence, Kind, Mechanism};
use super::tallies::Tally;
use crate::libraries::{self, GIL_VARIABLE, Verdict, Way};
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
                is_sampled: false,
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

/// A variable's name without the offset into it.
pub fn without_offset(variable: &str) -> &str {
    variable.rsplit_once("+0x").map_or(variable, |(name, _)| name)
}

fn static_name(variable: String) -> String {
    // LLVM ends the name with `.var`.
    let name = variable.strip_prefix(".gomp_critical_user_");
    match name.map(|name| name.strip_suffix(".var").unwrap_or(name)) {
        Some("") => "omp critical".into(),
        Some(name) => format!("omp critical({name})"),
        None => variable,
    }
}

/// What the threads' records say of each lock record.
#[derive(Default)]
struct Uses {
    evidence: FxHashMap<Id<Lock>, Evidence>,
    /// The weight and context of its largest tally of waiting.
    waits: FxHashMap<Id<Lock>, (u64, u32)>,
    still_awaited: FxHashSet<Id<Lock>>,
    wait_counts: FxHashMap<Id<Lock>, u64>,
}

impl Uses {
    fn new(arena: Arena, tallies: &[Tally]) -> Self {
        let mut all = Self::default();
        for (account, lock) in
            arena.records::<Account>().filter_map(|one| Some((one, one.lock.id()?)))
        {
            all.evidence.entry(lock).or_default().add(&account.like_lock, &account.unlike_lock);
            *all.wait_counts.entry(lock).or_default() +=
                account.waits.iter().map(amount).sum::<u64>();
        }
        for (tally, lock) in tallies
            .iter()
            .filter(|one| one.metric == Metric::Wait)
            .filter_map(|one| Some((one, one.lock?)))
        {
            let largest = all.waits.entry(lock).or_default();
            *largest = (tally.weight, tally.context).max(*largest);
        }
        let waiting = arena.records::<Thread>().filter(|thread| thread.waiting_since.get() != 0);
        all.still_awaited.extend(waiting.filter_map(|thread| {
            arena.get(thread.waiting_account.id::<Account>()?)?.lock.id::<Lock>()
        }));
        all
    }
}

/// Adds the locks to the profile.
pub fn rows(arena: Arena, tallies: &[Tally], contexts: &mut Contexts, has_failed: bool) -> Rows {
    let uses = Uses::new(arena, tallies);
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
        let place = place.map(|place| Place { address, ..place });
        let variable = place.map(|place| contexts.binaries[place.binary].variable(address));
        let verdict = libraries::verdict(
            profile,
            uses.waits.get(&lock.id).map_or(first_seen, |largest| largest.1),
            Way::Other,
        );
        // A semaphore that a thread holds for life, as CPython's threads do, is waited for once: to join the thread.
        let is_join = kind.name == "semaphore"
            && uses.wait_counts.get(&lock.id).is_none_or(|&waits| waits <= instances.max(1));
        let evidence =
            uses.evidence.get(&lock.id).copied().filter(|_| !is_join).unwrap_or_default();
        let mut kind =
            kind.judged(verdict, evidence, has_failed && uses.still_awaited.contains(&lock.id));
        if kind.mechanism == Mechanism::Signal
            && variable.as_ref().is_some_and(|name| name.starts_with(GIL_VARIABLE))
        {
            kind = Kind::by_name(Verdict::Named("GIL", "mutex"), Mechanism::Signal).unwrap_or(kind);
        }
        if address & Lock::SHARED != 0 && kind.class == Class::Lock {
            kind.title = kind.title.or(Some("shared lock"));
        }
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
                rows.find_or_add(profile, static_name(variable), kind, Some(place))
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
