//! Who waited for whom.

use std::cmp::Reverse;

use lockprof_profile::file::Metric;
use rustc_hash::FxHashMap;

use super::line;
use crate::Selection;
use crate::collect::apportion;
use crate::locks::{self, Site};

/// A holder's observed pairs stand for all its blame if they have this fraction of it.
const ENOUGH_OBSERVED: u64 = 8;

/// The part of one holder's blame that one waiter bore.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Pair {
    pub holder: Site,
    pub waiter: Site,
    pub wait: u64,
    /// False if the two were never seen together, so that the blame was divided as the lock's waiting is.
    pub is_observed: bool,
}

/// The pairs, largest first. The filters choose holders.
pub fn pairs(selection: &Selection) -> Vec<Pair> {
    let (profile, mut weights) = (selection.profile, FxHashMap::<_, u64>::default());
    let site =
        |context| line(selection, selection.frame_of(selection.roles.site(profile, context)));
    for pair in &profile.pairs {
        *weights.entry((pair.lock, site(pair.holder), site(pair.waiter))).or_default() +=
            pair.weight;
    }
    let mut waiters = FxHashMap::<_, Vec<Site>>::default();
    let everything = Selection::even_if_unmatched(profile, &crate::Filters::default());
    locks::sites(&everything, Metric::Wait)
        .into_iter()
        .for_each(|one| waiters.entry(one.lock).or_default().push(one));
    let mut pairs = Vec::new();
    for holder in locks::sites(selection, Metric::Blame) {
        let Some(waiters) = waiters.get(&holder.lock) else { continue };
        let key = |waiter: &Site| {
            (holder.lock, line(selection, holder.frame), line(selection, waiter.frame))
        };
        let seen =
            Vec::from_iter(waiters.iter().map(|one| weights.get(&key(one)).copied().unwrap_or(0)));
        let is_observed = seen.iter().sum::<u64>() >= holder.value.div_ceil(ENOUGH_OBSERVED);
        let shares = if is_observed { seen } else { waiters.iter().map(|one| one.value).collect() };
        let parts = waiters.iter().zip(apportion(holder.value, &shares)).filter(|&(_, ns)| ns > 0);
        pairs.extend(parts.map(|(&waiter, wait)| Pair { holder, waiter, wait, is_observed }));
    }
    pairs.sort_by_key(|pair| Reverse(pair.wait));
    pairs
}
