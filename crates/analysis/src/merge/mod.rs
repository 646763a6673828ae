//! Adding profiles up, one at a time.

mod code;
mod folding;
mod relations;
mod timeline;

use lockprof_profile::file::{Account, Lock, OpenWait, Order, Profile, Sample, Thread};
use rustc_hash::FxHashMap;

use crate::Filters;
use crate::pairing::{self, Between, LockIdentity};
use code::Code;
use folding::Folding;

/// Threads stay apart, so the sum is as large as its parts together. [`Sum`] need not be.
pub fn merge(profiles: Vec<Profile>) -> Profile {
    let mut sum = Sum::default();
    profiles.into_iter().for_each(|profile| sum.add(profile));
    sum.finish().profile
}

/// Code is matched by its names, and locks by their names and users, so that neither a rebuild nor
/// another machine's paths split them.
#[derive(Default)]
pub struct Sum<'a> {
    /// A lone profile is passed through as it is.
    first: Option<Profile>,
    parts: usize,
    code: Code,
    identities: Vec<LockIdentity>,
    relations: relations::Relations,
    folding: Option<Folding<'a>>,
}

pub struct Merged {
    pub profile: Profile,
    /// Each thread's own totals, if threads were folded together. A sample in `profile` then names
    /// a thread that represents a whole class of threads. Likewise, the context and the lock of one
    /// of these totals each represent a class.
    pub by_thread: Option<Vec<Sample>>,
}

impl<'a> Sum<'a> {
    /// Folds together the threads that `filters` cannot tell apart, so that the sum grows with the
    /// number of distinct contexts and not with the number of profiles. The result is valid only
    /// for those filters.
    pub fn folding(filters: &'a Filters) -> Self {
        Self { folding: Some(Folding::new(filters)), ..Self::default() }
    }

    pub fn add(&mut self, part: Profile) {
        self.parts += 1;
        if self.parts == 1 {
            self.first = Some(part);
        } else {
            self.first.take().into_iter().chain([part]).for_each(|part| self.absorb(part));
        }
    }

    pub fn finish(self) -> Merged {
        match self.first {
            Some(profile) => Merged { profile, by_thread: None },
            None => Merged {
                profile: self.code.builder.profile,
                by_thread: self.folding.map(|folding| folding.by_thread),
            },
        }
    }

    fn absorb(&mut self, mut part: Profile) {
        let identities = pairing::identities(&part);
        let between =
            if self.code.has_new_build(&part) { Between::Versions } else { Between::Runs };
        let partners = pairing::pair(&self.identities, &identities, between);
        // Waiting that has no holder is under a marker with its lock's name.
        let mut renamed = FxHashMap::default();
        for (print, &partner) in identities.iter().zip(&partners) {
            renamed.extend(partner.map(|known| (&*print.name, &*self.identities[known].name)));
        }
        for marker in part.functions.iter_mut().filter(|one| one.module.is_none()) {
            if let Some(&name) = renamed.get(&*marker.name) {
                marker.name = name.into();
            }
        }
        let places = self.code.add(&part);

        let sum = &mut self.code.builder.profile;
        let mut locks = Vec::with_capacity(identities.len());
        for ((lock, print), partner) in part.locks.into_iter().zip(identities).zip(partners) {
            let (instances, is_static) = (lock.instances, lock.module.is_some());
            let known_at =
                (partner.is_some() && between == Between::Versions).then(|| print.clone());
            let index = partner.unwrap_or_else(|| {
                let module = lock.module.map(|module| places.modules[module as usize]);
                sum.locks.push(Lock { module, instances: is_static.into(), ..lock });
                self.identities.push(print);
                sum.locks.len() - 1
            });
            if let Some(places) = known_at {
                self.identities[index].add_places(places);
            }
            let total = &mut sum.locks[index].instances;
            *total = total.saturating_add(if is_static { 0 } else { instances });
            locks.push(index as u32);
        }

        let (first_run, first_thread) = (sum.runs.len() as u32, sum.threads.len() as u32);
        sum.runs.extend(part.runs);
        let threads = part.threads.into_iter();
        sum.threads.extend(threads.map(|old| Thread { run: first_run + old.run, ..old }));
        sum.open_waits.extend(part.open_waits.into_iter().map(|old| OpenWait {
            thread: first_thread + old.thread,
            lock: locks[old.lock as usize],
            context: places.contexts[old.context as usize],
            holder: old.holder.map(|thread| first_thread + thread),
            ..old
        }));
        sum.orders.extend(part.orders.into_iter().map(|old| Order {
            thread: first_thread + old.thread,
            lock: locks[old.lock as usize],
            ..old
        }));
        self.relations.add(sum, (part.pairs, part.chains), &locks, &places.contexts);
        let (contexts, frames) = (&places.contexts, &places.frames);
        let indexes =
            timeline::Indexes { first_run, first_thread, locks: &locks, contexts, frames };
        timeline::add(sum, part.series, part.stalls, &indexes);
        sum.predictions.extend(part.predictions.into_iter().map(|mut one| {
            let [lock, limiting] =
                [one.lock, one.limiting_lock].map(|old| old.map(|lock| locks[lock as usize]));
            (one.run, one.lock, one.limiting_lock) = (first_run + one.run, lock, limiting);
            one
        }));
        sum.skips.extend(part.skips.into_iter().map(|mut one| {
            (one.lock, one.frame) = (locks[one.lock as usize], places.frames[one.frame as usize]);
            one
        }));
        let accounts = part.accounts.into_iter().map(|old| Account {
            thread: first_thread + old.thread,
            lock: locks[old.lock as usize],
            ..old
        });
        let samples = part.samples.into_iter().map(|old| Sample {
            context: places.contexts[old.context as usize],
            thread: old.thread.map(|thread| first_thread + thread),
            lock: old.lock.map(|lock| locks[lock as usize]),
            acquired: old.acquired.map(|frame| places.frames[frame as usize]),
            ..old
        });
        match &mut self.folding {
            Some(folding) => folding.add(sum, accounts, samples),
            None => {
                sum.accounts.extend(accounts);
                sum.samples.extend(samples);
            }
        }
    }
}
