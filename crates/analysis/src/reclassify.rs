//! The user's word on which waits are for locks: `--as-lock` and `--as-idle`.

use std::collections::{BTreeMap, BTreeSet};

use lockprof_profile::file::{Account, Class, EventKind, Lock, Metric, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::Measure;
use crate::builder::Builder;
use crate::filters::{self, MatchQuality};
use crate::names::shorten;
use crate::untimed;

/// The marker beneath waiting that the user has called idle.
pub(crate) const IDLE: &str = "[idle]";
const MOST_SUGGESTIONS: usize = 3;

/// Patterns for functions, as in [`crate::Filters`]. The innermost function that matches decides.
#[derive(Default)]
#[non_exhaustive]
pub struct Overrides {
    pub as_lock: Vec<String>,
    pub as_idle: Vec<String>,
}

/// What a context has been declared to be, and by which function.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Verdict {
    class: Class,
    function: u32,
}

impl Overrides {
    pub fn patterns(&self) -> impl Iterator<Item = &String> {
        self.as_lock.iter().chain(&self.as_idle)
    }

    /// Changes `profile` as the patterns say, and returns those that matched a function in it.
    pub fn apply(&self, profile: &mut Profile) -> Vec<&str> {
        let (mut classes, mut matched) = (vec![None; profile.functions.len()], Vec::new());
        for (patterns, class) in [(&self.as_lock, Class::Lock), (&self.as_idle, Class::Condition)] {
            for pattern in patterns {
                let quality = |function: &lockprof_profile::file::Function| match function.module {
                    Some(_) => filters::of_function(function, pattern),
                    None => MatchQuality::None,
                };
                let qualities = Vec::from_iter(profile.functions.iter().map(quality));
                let Some(&best) = qualities.iter().max().filter(|&&best| best > MatchQuality::None)
                else {
                    continue;
                };
                matched.push(&**pattern);
                classes
                    .iter_mut()
                    .zip(qualities)
                    .filter(|&(_, one)| one == best)
                    .for_each(|(slot, _)| *slot = Some(class));
            }
        }
        if !matched.is_empty() {
            let mut verdicts: Vec<Option<Verdict>> = Vec::with_capacity(profile.contexts.len());
            for context in &profile.contexts {
                let function = profile.frames[context.frame as usize].function;
                let own = classes[function as usize].map(|class| Verdict { class, function });
                verdicts.push(own.or_else(|| verdicts[context.parent? as usize]));
            }
            let mut change = Change {
                builder: Builder::extending(std::mem::take(profile)),
                verdicts,
                locks: BTreeMap::new(),
            };
            change.move_timed_waits();
            change.move_events();
            change.move_observed_waits();
            *profile = change.builder.profile;
            profile.samples.retain(|sample| sample.value > 0);
            if !profile.predictions.is_empty() && profile.runs.len() == 1 {
                crate::speedup::predict(profile);
            }
        }
        matched
    }
}

/// The names in `profile` that are most like `pattern`, each with its likeness from 0 to 1.
pub fn near_names(profile: &Profile, pattern: &str) -> Vec<(f64, String)> {
    let names = BTreeSet::from_iter(
        profile.functions.iter().filter(|one| one.module.is_some()).map(|one| shorten(&one.name)),
    );
    let likeness = |name: &str| {
        let parts = [name, name.rsplit("::").next().unwrap_or(name)];
        parts
            .map(|part| strsim::jaro_winkler(&part.to_lowercase(), &pattern.to_lowercase()))
            .into_iter()
            .fold(0.0, f64::max)
    };
    let mut near = Vec::from_iter(
        names
            .into_iter()
            .map(|name| (likeness(&name), name.into_owned()))
            .filter(|&(likeness, _)| likeness > 0.75),
    );
    near.sort_by(|one, other| other.0.total_cmp(&one.0));
    near.truncate(MOST_SUGGESTIONS);
    near
}

fn part(value: u64, (some, all): (u64, u64)) -> u64 {
    (u128::from(value) * u128::from(some) / u128::from(all.max(1))) as u64
}

struct Change {
    builder: Builder,
    /// For each context that the profile had.
    verdicts: Vec<Option<Verdict>>,
    /// The lock that has been made for each class and name.
    locks: BTreeMap<(Class, String), u32>,
}

impl Change {
    fn verdict(&self, context: u32) -> Option<Verdict> {
        *self.verdicts.get(context as usize)?
    }

    /// A lock that is named after the function.
    fn lock(&mut self, Verdict { class, function }: Verdict) -> u32 {
        let profile = &mut self.builder.profile;
        let name = shorten(&profile.functions[function as usize].name).into_owned();
        *self.locks.entry((class, name.clone())).or_insert_with(|| {
            let kind = if class == Class::Lock { "declared" } else { "idle" }.into();
            profile.locks.push(Lock {
                name,
                kind,
                instances: 1,
                class: class as i32,
                only_waits_seen: true,
                seen_by: "user".into(),
                ..Lock::default()
            });
            profile.locks.len() as u32 - 1
        })
    }

    /// The new lock for a wait of `context` on `lock`, if the user has called it something else.
    fn destination(&mut self, context: u32, lock: u32) -> Option<u32> {
        let class = self.builder.profile.locks[lock as usize].class();
        let verdict = self.verdict(context).filter(|verdict| verdict.class != class)?;
        Some(self.lock(verdict))
    }

    /// Moves the agent's waits. A lock's blame and counts follow in proportion.
    fn move_timed_waits(&mut self) {
        let mut samples = std::mem::take(&mut self.builder.profile.samples);
        let (mut left, mut moved) =
            (FxHashMap::<u32, u64>::default(), BTreeMap::<(u32, u32), u64>::new());
        for sample in samples.iter_mut().filter(|sample| sample.metric() == Metric::Wait) {
            let Some(from) = sample.lock else { continue };
            *left.entry(from).or_default() += sample.value;
            if let Some(to) = self.destination(sample.context, from) {
                *moved.entry((from, to)).or_default() += sample.value;
                sample.lock = Some(to);
            }
        }
        for ((from, to), ns) in moved {
            let all = left.insert(from, left[&from] - ns).unwrap_or(0);
            let (mut sums, mut new) = ([(0, 0); 2], Vec::new());
            for sample in samples.iter_mut().filter(|sample| sample.lock == Some(from)) {
                let value = match sample.metric() {
                    // These add up to the wait, and so must their parts.
                    metric @ (Metric::Blame
                    | Metric::HandOff
                    | Metric::Unattributed
                    | Metric::Cause) => {
                        let (weighed, given) = &mut sums[usize::from(metric == Metric::Cause)];
                        *weighed += sample.value;
                        let due = part(*weighed, (ns, all));
                        due - std::mem::replace(given, due)
                    }
                    Metric::Suspect | Metric::NoCore => part(sample.value, (ns, all)),
                    _ => continue,
                };
                sample.value -= value.min(sample.value);
                new.push(match sample.metric() {
                    metric @ (Metric::HandOff | Metric::Unattributed) => {
                        self.builder.ownerless(metric, to, value)
                    }
                    _ => Sample { lock: Some(to), value, ..*sample },
                });
            }
            samples.extend(new);
            self.move_counts(from, to, (ns, all));
            crate::timeline::move_series(&mut self.builder.profile.series, (from, to), (ns, all));
            let chains = &mut self.builder.profile.chains;
            for chain in chains.iter_mut().filter(|chain| chain.links[0].lock == from) {
                chain.wait_ns -= part(chain.wait_ns, (ns, all));
            }
            chains.retain(|chain| chain.wait_ns > 0);
        }
        self.builder.profile.samples = samples;
        for index in 0..self.builder.profile.pairs.len() {
            let pair = self.builder.profile.pairs[index];
            self.builder.profile.pairs[index].lock =
                self.destination(pair.waiter, pair.lock).unwrap_or(pair.lock);
        }
        for index in 0..self.builder.profile.open_waits.len() {
            let wait = self.builder.profile.open_waits[index];
            self.builder.profile.open_waits[index].lock =
                self.destination(wait.context, wait.lock).unwrap_or(wait.lock);
        }
    }

    /// A wait goes where its context says. A hold follows if all the waits for its lock went to one place.
    fn move_events(&mut self) {
        for index in 0..self.builder.profile.stalls.len() {
            let stall = self.builder.profile.stalls[index];
            self.builder.profile.stalls[index].lock =
                self.destination(stall.waiter, stall.lock).unwrap_or(stall.lock);
        }
        let Some(mut timeline) = self.builder.profile.timeline.take() else { return };
        let mut places = FxHashMap::<u32, BTreeSet<_>>::default();
        for wait in timeline.events.iter_mut().filter(|event| event.is_wait()) {
            wait.lock = wait.lock.map(|lock| self.destination(wait.context, lock).unwrap_or(lock));
            places.entry(wait.instance).or_default().extend(wait.lock);
        }
        for hold in timeline.events.iter_mut().filter(|event| event.kind() == EventKind::Hold) {
            let only = places.get(&hold.instance).filter(|locks| locks.len() == 1);
            hold.lock = only.and_then(|locks| locks.first().copied()).or(hold.lock);
        }
        self.builder.profile.timeline = Some(timeline);
    }

    fn move_counts(&mut self, from: u32, to: u32, share: (u64, u64)) {
        let accounts = &mut self.builder.profile.accounts;
        let take = |count: &mut u64| {
            let taken = part(*count, share);
            *count -= taken;
            taken
        };
        let split = |old: &mut Account| Account {
            thread: old.thread,
            lock: to,
            contended: take(&mut old.contended),
            waiters: take(&mut old.waiters),
            waits: old.waits.iter_mut().map(take).collect(),
            longest_wait_ns: old.longest_wait_ns,
            ..Account::default()
        };
        let new =
            Vec::from_iter(accounts.iter_mut().filter(|account| account.lock == from).map(split));
        accounts.extend(new);
    }

    /// Changes the class of wall time. What the agent did not time becomes a wait with no known holder.
    fn move_observed_waits(&mut self) {
        use Metric::{
            Dormant, WallCompute, WallCondition, WallLock, WallRunnable, WallUnknownLock,
        };
        let mut counted = Vec::new();
        for (index, waiting) in untimed::waits(&self.builder) {
            if let Some(verdict) =
                self.verdict(waiting.code).filter(|verdict| verdict.class == Class::Lock)
            {
                let lock = self.lock(verdict);
                self.builder.profile.locks[lock as usize].is_sampled = true;
                counted.push((
                    index,
                    waiting,
                    vec![(lock, self.builder.profile.samples[index].value)],
                ));
            }
        }
        let totals = untimed::count(&mut self.builder.profile, counted);
        let mut samples = std::mem::take(&mut self.builder.profile.samples);
        for sample in &mut samples {
            let Some(verdict) = self.verdict(sample.context) else { continue };
            match (verdict.class, sample.metric()) {
                (_, Dormant) => sample.value = 0,
                (Class::Lock, WallCondition) => sample.set_metric(WallLock),
                (_, WallCompute | WallRunnable) => {}
                (Class::Condition, metric) if Measure::Wall.includes(metric) => {
                    sample.context = self.builder.beneath(sample.context, IDLE);
                    if matches!(metric, WallLock | WallUnknownLock) {
                        sample.set_metric(WallCondition);
                    }
                }
                _ => {}
            }
        }
        for (lock, ns) in totals {
            let sample = self.builder.ownerless(Metric::Unattributed, lock, ns);
            let cause = Sample { metric: Metric::Cause as i32, ..sample };
            samples.extend(
                [sample]
                    .into_iter()
                    .chain(crate::causes::is_recorded(&self.builder.profile).then_some(cause)),
            );
        }
        self.builder.profile.samples = samples;
    }
}
