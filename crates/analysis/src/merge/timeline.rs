//! Adding up series and stalls. A sum has no timeline, since its runs share no clock.

use std::cmp::Reverse;

use lockprof_profile::file::{Profile, Series, Stall};

use crate::timeline::{MAX_STALLS, add_series};

/// The sum's index for each of a part's runs, threads, locks, contexts and frames.
pub struct Indexes<'a> {
    pub first_run: u32,
    pub first_thread: u32,
    pub locks: &'a [u32],
    pub contexts: &'a [u32],
    pub frames: &'a [u32],
}

pub fn add(sum: &mut Profile, series: Vec<Series>, stalls: Vec<Stall>, new: &Indexes) {
    for mut one in series {
        one.lock = new.locks[one.lock as usize];
        add_series(&mut sum.series, one);
    }
    sum.stalls.extend(stalls.into_iter().map(|mut one| {
        (one.run, one.lock) = (new.first_run + one.run, new.locks[one.lock as usize]);
        one.holder = one.holder.map(|thread| new.first_thread + thread);
        one.waiter = new.contexts[one.waiter as usize];
        one.release = one.release.map(|context| new.contexts[context as usize]);
        one.acquired = one.acquired.map(|frame| new.frames[frame as usize]);
        one
    }));
    let locks = &sum.locks;
    sum.stalls.sort_by_key(|one| (locks[one.lock as usize].class(), Reverse(one.length_ns)));
    sum.stalls.truncate(4 * MAX_STALLS);
}
