//! Finding the rates at which the program survives the skipping of each section.

use lockprof_sync::approx::Setting;

use crate::limits::{FAILURE_MARGIN, rate};
use crate::scheduler::{Result, Scheduler};
use crate::search::Search;
use crate::section::Verdict;
use crate::trial::{Failure, Runner, Trial};

/// The skip rates to try, in percent. The highest come first, since they are the likeliest to fail.
pub const RATES: [u8; 6] = [100, 90, 80, 60, 40, 20];
/// The edge of failure is found to within this many points. So the highest rate that is allowed is as
/// far below one that survived.
pub const EDGE_STEP: u8 = FAILURE_MARGIN / 2;

/// How a run with random delays ended.
pub enum Stress {
    /// With this accuracy.
    Survived(f64),
    /// It happened to skip nothing, so it shows nothing.
    NothingSkipped,
    Failed(Failure),
    OutOfTime,
}

/// Runs `setting` once with random delays at the locks. A failure is added to `search`.
pub fn stress<R: Runner>(
    scheduler: &mut Scheduler<R>,
    search: &mut Search,
    setting: &Setting,
    seed: u64,
) -> Result<Stress, R> {
    let trial = Trial { has_delays: true, ..Trial::of(setting, seed) };
    let Some(outcome) = scheduler.run("screen", &trial)? else { return Ok(Stress::OutOfTime) };
    let counts = || setting.0.keys().filter_map(|name| outcome.sections.get(name));
    Ok(match &outcome.score {
        Err(reason) => {
            let failure = scheduler.failure(&trial, reason.clone());
            search.add_failure(setting, failure.clone());
            Stress::Failed(failure)
        }
        Ok(_) if counts().any(|one| one.entered > 0) && counts().all(|one| one.skipped == 0) => {
            Stress::NothingSkipped
        }
        &Ok(accuracy) => Stress::Survived(accuracy),
    })
}

struct Screening<'s, 'a, R> {
    scheduler: &'s mut Scheduler<'a, R>,
    search: &'s mut Search,
    rates: &'static [u8],
}

impl<R: Runner> Screening<'_, '_, R> {
    fn try_rate(&mut self, names: &[String], percent: u8) -> Result<Stress, R> {
        let setting = Setting(names.iter().map(|name| (name.clone(), rate(percent))).collect());
        stress(self.scheduler, self.search, &setting, percent.into())
    }

    /// Skips all of `names` at each rate. Returns the first rate that did not survive, and why.
    fn try_rates(&mut self, names: &[String]) -> Result<Option<(u8, Stress)>, R> {
        for &percent in self.rates {
            if let ending @ (Stress::Failed(_) | Stress::OutOfTime) =
                self.try_rate(names, percent)?
            {
                return Ok(Some((percent, ending)));
            }
        }
        Ok(None)
    }

    /// Finds how far one section can be skipped. Returns `survives` if that is far enough to use.
    fn alone(&mut self, name: &String, survives: Verdict) -> Result<Verdict, R> {
        let names = std::slice::from_ref(name);
        let (mut high, mut failure) = match self.try_rates(names)? {
            None => return Ok(survives),
            Some((percent, Stress::Failed(failure))) => (percent, failure),
            Some(_) => return Ok(Verdict::Untried),
        };
        // Most sections that fail at all fail at once, so the lowest useful rate comes first.
        let (mut low, mut next, mut has_survived) = (0, FAILURE_MARGIN, false);
        while low + EDGE_STEP < high && high > FAILURE_MARGIN {
            match self.try_rate(names, next)? {
                Stress::Failed(lower) => (high, failure) = (next, lower),
                Stress::Survived(_) => (low, has_survived) = (next, true),
                Stress::NothingSkipped => low = next,
                Stress::OutOfTime => return Ok(Verdict::Untried),
            }
            next = (low + high).div_ceil(2 * EDGE_STEP) * EDGE_STEP;
        }
        Ok(if has_survived { survives } else { Verdict::Rejected(failure) })
    }

    /// The sections of a lock are skipped together first. If that fails, or only some of them were
    /// asked for, each is skipped by itself.
    fn lock(&mut self, lock: usize) -> Result<(), R> {
        let wanted = &self.scheduler.options.sections;
        let sections = &self.search.sections;
        let of_lock = (0..sections.len()).filter(|&index| sections[index].lock == lock);
        let (members, others): (Vec<_>, Vec<_>) =
            of_lock.partition(|&index| wanted.is_empty() || wanted.contains(&sections[index].name));
        let names = Vec::from_iter(members.iter().map(|&index| sections[index].name.clone()));
        let is_only = names.len() == 1 && others.is_empty();
        let together = match names.len() > 1 && others.is_empty() {
            true => self.try_rates(&names)?.map_or(Some(Verdict::Complete), |(_, ending)| {
                matches!(ending, Stress::OutOfTime).then_some(Verdict::Untried)
            }),
            false => None,
        };
        for (index, name) in members.into_iter().zip(&names) {
            let verdict = match &together {
                Some(verdict) => verdict.clone(),
                None => {
                    self.alone(name, if is_only { Verdict::Complete } else { Verdict::Partial })?
                }
            };
            self.search.sections[index].verdict = verdict;
        }
        Ok(())
    }
}

/// The locks that have a section which is worth a sweep, and the others. Each list is best first.
pub fn locks(search: &Search) -> (Vec<usize>, Vec<usize>) {
    let mut all = Vec::new();
    for section in &search.sections {
        all.extend((!all.contains(&section.lock)).then_some(section.lock));
    }
    all.into_iter()
        .partition(|&lock| search.sections.iter().any(|one| one.lock == lock && !one.is_minor))
}

/// Gives a verdict to each section of `locks`, by skipping it at each of `rates`.
pub fn screen<R: Runner>(
    scheduler: &mut Scheduler<R>,
    search: &mut Search,
    locks: &[usize],
    rates: &'static [u8],
) -> Result<(), R> {
    let mut screening = Screening { scheduler, search, rates };
    locks.iter().try_for_each(|&lock| screening.lock(lock))
}
