//! The repeated runs in one side of a comparison, and the figures of each.

use std::collections::BTreeMap;

use lockprof_profile::file::{Profile, Run};
use rustc_hash::FxHashSet;

use crate::names::base_name;
use crate::pairing::{self, Between, LockIdentity};
use crate::{Filters, Measure, Selection};

/// Why the differences between a side's profiles are no measure of noise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NotRepeated {
    #[error("is a single run")]
    OneRun,
    #[error("is the ranks of a single job")]
    OneJob,
    #[error("has more profiles of some ranks than of others")]
    UnevenRanks,
    #[error("has runs of different commands")]
    DifferentCommands,
    #[error("has a file that is not of exactly one run")]
    AddedUp,
}

/// A repeat is one run of a command, or all the ranks of one parallel job.
#[non_exhaustive]
pub struct Repeats {
    /// For each repeat, the indexes of its runs, which are also those of its files. Empty if the runs
    /// cannot be divided into repeats.
    pub runs: Vec<Vec<usize>>,
    /// How long each repeat took, or else each run. A job lasts as long as its slowest rank.
    pub elapsed_ns: Vec<u64>,
    /// `None` if there are two repeats or more.
    pub why_not: Option<NotRepeated>,
}

/// The command, wherever its program was.
fn command(run: &Run) -> Option<(&str, &[String])> {
    run.command.split_first().map(|(program, arguments)| (base_name(program), arguments))
}

/// The first run of each rank belongs to the first job, and so on.
fn divide(runs: &[Run], files: usize) -> Result<Vec<Vec<usize>>, NotRepeated> {
    if runs.len() != files || runs.is_empty() {
        return Err(NotRepeated::AddedUp);
    }
    let mut ranks: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for (index, run) in runs.iter().enumerate() {
        let rank = run.rank.filter(|_| run.ranks != 1).map(|rank| (rank, run.ranks));
        ranks.entry(rank).or_default().push(index);
    }
    let mut jobs = vec![Vec::new(); runs.len() / ranks.len()];
    let sizes = FxHashSet::from_iter(ranks.keys().map(|rank| rank.map(|(_, size)| size)));
    for mut own in ranks.into_values() {
        if own.len() != jobs.len() || sizes.len() > 1 {
            return Err(NotRepeated::UnevenRanks);
        }
        if own.iter().any(|&index| command(&runs[index]) != command(&runs[own[0]])) {
            return Err(NotRepeated::DifferentCommands);
        }
        own.sort_by_key(|&index| runs[index].started_ns);
        jobs.iter_mut().zip(own).for_each(|(job, index)| job.push(index));
    }
    Ok(jobs)
}

impl Repeats {
    /// `sum` is that of `files` files.
    pub fn of(sum: &Profile, files: usize) -> Self {
        let duration = |&index: &usize| sum.runs[index].duration_ns;
        match divide(&sum.runs, files) {
            Ok(runs) => Self {
                elapsed_ns: runs.iter().filter_map(|job| job.iter().map(duration).max()).collect(),
                why_not: match &runs[..] {
                    [only] if only.len() > 1 => Some(NotRepeated::OneJob),
                    [_] => Some(NotRepeated::OneRun),
                    _ => None,
                },
                runs,
            },
            Err(why) => Self {
                runs: Vec::new(),
                elapsed_ns: sum.runs.iter().map(|run| run.duration_ns).collect(),
                why_not: Some(why),
            },
        }
    }

    pub fn count(&self) -> usize {
        self.runs.len()
    }

    /// Zero if unknown.
    pub fn mean_elapsed_ns(&self) -> u64 {
        let total = self.elapsed_ns.iter().copied().fold(0, u64::saturating_add);
        total / self.elapsed_ns.len().max(1) as u64
    }
}

/// What one repeat adds to a side.
#[derive(Default)]
#[non_exhaustive]
pub struct RunFigures {
    /// Of the measure.
    pub total: u64,
    /// What [`contention`](crate::summary::contention) counts.
    pub waiting: u64,
    pub effort: u64,
    /// The wall time of all threads.
    pub wall: u64,
    /// For each lock of the sum, as [`LockChange::values`](super::LockChange::values).
    pub locks: Vec<u64>,
}

/// Reads the runs of a sum one by one, as the sum's filters see them.
///
/// The filters cannot be applied to a run alone. In a run that lacks the name which equals a pattern,
/// they would choose the names that contain it.
#[non_exhaustive]
pub struct RunReader<'s, 'a> {
    sum: &'s Selection<'a>,
    measure: Measure,
    locks: Vec<LockIdentity>,
    /// The names and signatures of the functions that were chosen, if any filter chooses functions.
    functions: Option<FxHashSet<(&'a str, &'a str)>>,
}

impl<'s, 'a> RunReader<'s, 'a> {
    /// `filters` are those of `sum`.
    pub fn new(sum: &'s Selection<'a>, filters: &Filters, measure: Measure) -> Self {
        let chosen_by = |pattern: &String| {
            let alone = Filters { functions: vec![pattern.clone()], ..Filters::default() };
            let is_chosen = alone.choose_functions(sum.profile).unwrap_or_default();
            let chosen =
                sum.profile.functions.iter().zip(is_chosen).filter(|&(_, is_chosen)| is_chosen);
            chosen.map(|(function, _)| (&*function.name, &*function.signature))
        };
        let functions = (!filters.functions.is_empty())
            .then(|| filters.functions.iter().flat_map(chosen_by).collect());
        Self { sum, measure, locks: pairing::identities(sum.profile), functions }
    }

    /// Adds the figures of `run`, which is the profile of the sum's run `index`.
    pub fn add(&self, figures: &mut RunFigures, index: usize, mut run: Selection) {
        let (sum, profile) = (self.sum, run.profile);
        let partners = pairing::pair(&self.locks, &pairing::identities(profile), Between::Versions);
        run.masks.locks = sum.masks.locks.as_ref().map(|chosen| {
            partners.iter().map(|partner| partner.is_some_and(|at| chosen[at])).collect()
        });
        run.masks.threads = sum.masks.threads.as_ref().map(|chosen| {
            let first = sum.profile.threads.partition_point(|thread| (thread.run as usize) < index);
            (first..first + profile.threads.len()).map(|at| chosen.get(at) == Some(&true)).collect()
        });
        run.masks.contexts = self.functions.as_ref().map(|chosen| {
            let mut passes: Vec<bool> = Vec::with_capacity(profile.contexts.len());
            for context in &profile.contexts {
                let function = run.function(context.frame);
                let inherited = context.parent.is_some_and(|parent| passes[parent as usize]);
                passes.push(inherited || chosen.contains(&(&*function.name, &*function.signature)));
            }
            passes
        });

        figures.total += run.total(self.measure);
        figures.waiting +=
            run.total(if self.measure == Measure::Blame { Measure::Blame } else { Measure::Wait });
        figures.effort += run.effort.total();
        let wall = profile.samples.iter().filter(|sample| Measure::Wall.includes(sample.metric()));
        figures.wall += wall.map(|sample| sample.value).sum::<u64>();
        figures.locks.resize(self.locks.len(), 0);
        let of_locks = if self.measure == Measure::Work { Measure::Wait } else { self.measure };
        for sample in run.samples_of(of_locks) {
            if let Some(lock) = sample.lock.and_then(|lock| partners[lock as usize]) {
                figures.locks[lock] += sample.value;
            }
        }
    }
}
