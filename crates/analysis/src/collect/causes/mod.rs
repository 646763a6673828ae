//! Charging waiting to what the holder at the end of its chain was doing.
//!
//! Each section's blame is exact, or as exact as it gets. The log of spans only divides it: first among the ends of
//! the chains that start there, and then among the activities of those sections. So cause adds up to wait.

mod activities;
mod chains;
mod delays;
mod hand_off;
mod spans;
mod sweep;

use std::collections::BTreeMap;

use lockprof_profile::file::{Metric, Pair, Profile, Sample};
use lockprof_profile::live::Arena;
use rustc_hash::FxHashMap;

use super::Indexes;
use super::balance::apportion;
use super::open_waits::Open;
use super::sleeps::Sleep;
use super::tallies::Tally;
use super::watched::Watches;
use crate::builder::Builder;
use crate::causes::{DEADLOCK, NO_CORE, WAKING};
use crate::roles::Roles;
use activities::{Blamed, Estimator};
use chains::Chains;
use delays::Delays;
use sweep::{End, Findings, Route, Section};

/// If the log has this much of a section's blame, it stands for all of it.
const NEARLY_ALL: f64 = 0.8;

pub struct Inputs<'a> {
    pub arena: Arena<'a>,
    pub indexes: &'a Indexes,
    pub tallies: &'a [Tally],
    pub sleeps: &'a [Sleep],
    pub watches: &'a Watches,
    pub open: &'a [Open],
    /// When the recording ended.
    pub ended: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cause {
    context: u32,
    thread: Option<u32>,
    acquired: Option<u32>,
}

impl Cause {
    fn of(&Sample { context, thread, acquired, .. }: &Sample) -> Self {
        Self { context, thread, acquired }
    }

    fn at(context: u32) -> Self {
        Self { context, thread: None, acquired: None }
    }
}

/// Causes and their weights.
type Mixture = Vec<(Cause, f64)>;

/// Joins mixtures, each scaled to add up to its amount.
fn blend<'a>(parts: impl IntoIterator<Item = (&'a Mixture, f64)>) -> Mixture {
    let mut all = BTreeMap::<_, f64>::new();
    for (mixture, amount) in parts {
        let scale = amount / mixture.iter().map(|&(_, weight)| weight).sum::<f64>();
        for &(cause, weight) in mixture.iter().filter(|_| scale > 0.0 && scale.is_finite()) {
            *all.entry(cause).or_default() += weight * scale;
        }
    }
    all.into_iter().collect()
}

fn section(profile: &Profile, roles: &Roles, lock: u32, release: Option<u32>) -> Section {
    (lock, release.map(|context| profile.contexts[roles.site(profile, context) as usize].frame))
}

/// Call once the profile has all its waiting and blame.
pub fn write(inputs: &Inputs, builder: &mut Builder) {
    let (profile, roles) = (&builder.profile, Roles::new(&builder.profile));
    let (spans, kinds) = (spans::Spans::read(inputs, profile), &inputs.indexes.locks.kinds);
    let mut findings = sweep::run(&spans, inputs.arena.header(), profile, kinds, &roles);
    write_pairs(&findings, &roles, &mut builder.profile);

    let delays = delays::read(inputs, &builder.profile);
    let blamed = activities::blamed(&builder.profile, &roles);
    let mut routes = Vec::from_iter(std::mem::take(&mut findings.routes));
    routes.sort_by(|one, other| one.0.cmp(&other.0));

    let mut division = Division {
        estimator: Estimator::new(&builder.profile, &roles, &delays, &blamed),
        blamed: &blamed,
        ends: BTreeMap::new(),
        by_lock: BTreeMap::new(),
        chains: Chains::new(&roles),
    };
    let handoffs = division.add_hand_off(&delays, builder);
    division.estimate_ends(&routes, &findings, &handoffs, builder);
    division.add_blame(&routes, builder);
    division.follow_sampled_locks(builder);
    division.write(&mut builder.profile);
}

fn write_pairs(findings: &Findings, roles: &Roles, profile: &mut Profile) {
    let mut pairs = BTreeMap::<_, f64>::new();
    for (&(lock, holder, waiter), &ns) in &findings.pairs {
        *pairs
            .entry((lock, roles.site(profile, holder), roles.site(profile, waiter)))
            .or_default() += ns;
    }
    // The watchpoints' own samples have given the pairs of sampled locks.
    pairs.retain(|&(lock, ..), _| !profile.locks[lock as usize].is_sampled);
    let pair = |((lock, holder, waiter), ns): (_, f64)| {
        Pair::new(lock, holder, waiter, (ns as u64).min(1 << 48))
    };
    profile.pairs.extend(pairs.into_iter().map(pair));
}

struct Division<'a> {
    estimator: Estimator<'a>,
    blamed: &'a BTreeMap<Section, Blamed>,
    /// What each end of a chain stands for.
    ends: BTreeMap<End, Mixture>,
    by_lock: BTreeMap<u32, Mixture>,
    chains: Chains<'a>,
}

impl Division<'_> {
    /// Returns the causes of each lock's hand-off.
    fn add_hand_off(&mut self, delays: &[Delays], builder: &mut Builder) -> BTreeMap<u32, Mixture> {
        for (lock, handoff, no_core) in hand_off::divide(&builder.profile, delays) {
            let mut sample = builder.ownerless(Metric::HandOff, lock, no_core);
            let parts = match delays.iter().any(|one| one.runnable > 0) {
                true => [(NO_CORE, no_core), (WAKING, handoff - no_core)]
                    .map(|(marker, ns)| {
                        (Cause::at(builder.beneath(sample.context, marker)), ns as f64)
                    })
                    .into(),
                false => vec![(Cause::at(sample.context), handoff as f64)],
            };
            self.by_lock.insert(lock, parts);
            sample.set_metric(Metric::NoCore);
            builder.profile.samples.extend((no_core > 0).then_some(sample));
        }
        self.by_lock.clone()
    }

    fn estimate_ends(
        &mut self,
        routes: &[(Route, f64)],
        findings: &Findings,
        handoffs: &BTreeMap<u32, Mixture>,
        builder: &mut Builder,
    ) {
        let mut totals = BTreeMap::<_, f64>::new();
        routes.iter().for_each(|(route, ns)| *totals.entry(route.end).or_default() += ns);
        let (no_samples, no_blame) = Default::default();
        for (end, ns) in totals {
            let blamed = |section| self.blamed.get(&section).unwrap_or(&no_blame);
            let mut mixture = match end {
                End::Within(section) => {
                    let samples = findings.samples.get(&section).unwrap_or(&no_samples);
                    let is_sampled = builder.profile.locks[section.0 as usize].is_sampled;
                    self.estimator.within(blamed(section), samples, (ns, is_sampled), builder)
                }
                End::Asleep(section, (thread, context)) => {
                    let acquired = blamed(section).samples.first().and_then(|one| one.acquired);
                    vec![(Cause { context, thread: Some(thread), acquired }, 1.0)]
                }
                End::Free(lock) => {
                    let unknown = blamed((lock, None))
                        .samples
                        .iter()
                        .map(|one| (Cause::of(one), one.value as f64));
                    unknown.chain(handoffs.get(&lock).into_iter().flatten().copied()).collect()
                }
                End::Deadlock(lock) => {
                    let name = builder.profile.locks[lock as usize].name.clone();
                    vec![(Cause::at(builder.markers(DEADLOCK, &[&name])), 1.0)]
                }
            };
            if !mixture.iter().any(|&(_, weight)| weight > 0.0) {
                mixture = vec![(
                    Cause::at(builder.ownerless(Metric::Unattributed, end.lock(), 0).context),
                    1.0,
                )];
            }
            self.ends.insert(end, mixture);
        }
    }

    fn add_blame(&mut self, routes: &[(Route, f64)], builder: &mut Builder) {
        let by_section = routes.chunk_by(|one, other| one.0.first == other.0.first);
        let by_section = FxHashMap::from_iter(by_section.map(|routes| (routes[0].0.first, routes)));
        let (mut to_ends, mut holders) = (BTreeMap::<(u32, End), f64>::new(), FxHashMap::default());
        for (section @ &(lock, release), blamed) in self.blamed {
            let (routes, blame) =
                (by_section.get(section).copied().unwrap_or_default(), blamed.ns as f64);
            let logged = routes.iter().map(|(_, ns)| ns).sum::<f64>();
            let is_sampled = builder.profile.locks[lock as usize].is_sampled
                && release.is_some()
                && logged > 0.0;
            let covered = if is_sampled || logged >= NEARLY_ALL * blame { blame } else { logged };
            for (route, ns) in routes {
                let ns = ns * covered / logged;
                *to_ends.entry((lock, route.end)).or_default() += ns;
                if !route.links.is_empty() {
                    let holder = || {
                        chains::holder(
                            &builder.profile,
                            &self.ends[&route.end],
                            route.end.release(),
                        )
                    };
                    let last = (route.end.lock(), *holders.entry(route.end).or_insert_with(holder));
                    self.chains.add(&builder.profile, &route.links, last, ns);
                }
            }
            if covered < blame {
                let rest = self.estimator.without_log(blamed, builder);
                self.by_lock.entry(lock).or_default().extend(blend([(&rest, blame - covered)]));
            }
        }
        for ((lock, end), ns) in to_ends {
            self.by_lock.entry(lock).or_default().extend(blend([(&self.ends[&end], ns)]));
        }
    }

    /// The log does not have the waits for sampled locks. But a holder that is sampled in such a wait has its context,
    /// so that cause is passed on to the causes of the sampled lock.
    fn follow_sampled_locks(&mut self, builder: &Builder) {
        let profile = &builder.profile;
        let waits = profile.samples.iter().filter(|sample| sample.metric() == Metric::Wait);
        let waits = waits.filter_map(|sample| Some((sample.context, sample.lock?)));
        let awaited = FxHashMap::from_iter(
            waits.filter(|&(_, lock)| profile.locks[lock as usize].is_sampled),
        );
        let before = if awaited.is_empty() { return } else { self.by_lock.clone() };
        for (&lock, causes) in &mut self.by_lock {
            let mut passed = BTreeMap::<_, f64>::new();
            causes.retain(|&(cause, ns)| {
                let context = builder.above_marker(builder.above_marker(cause.context));
                let next = awaited
                    .get(&context)
                    .filter(|&&next| next != lock && before.contains_key(&next));
                next.map(|&next| *passed.entry((context, next)).or_default() += ns).is_none()
            });
            for ((context, next), ns) in passed {
                let further = blend([(&before[&next], ns)]);
                self.chains.add(
                    profile,
                    &[(lock, context)],
                    (next, chains::holder(profile, &further, None)),
                    ns,
                );
                causes.extend(further);
            }
        }
    }

    fn write(self, profile: &mut Profile) {
        let mut waits = vec![0; profile.locks.len()];
        for sample in profile.samples.iter().filter(|sample| sample.metric() == Metric::Wait) {
            sample.lock.inspect(|&lock| waits[lock as usize] += sample.value);
        }
        for (lock, causes) in &self.by_lock {
            let causes = blend([(causes, (1u64 << 50) as f64)]);
            let weights = Vec::from_iter(causes.iter().map(|&(_, weight)| weight as u64));
            let parts = causes.into_iter().zip(apportion(waits[*lock as usize], &weights));
            profile.samples.extend(parts.filter(|&(_, ns)| ns > 0).map(|((cause, _), value)| {
                let Cause { context, thread, acquired } = cause;
                Sample {
                    metric: Metric::Cause as i32,
                    context,
                    thread,
                    lock: Some(*lock),
                    value,
                    acquired,
                }
            }));
        }
        profile.chains = self.chains.finish();
    }
}
