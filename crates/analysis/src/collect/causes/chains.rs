//! Adding up the waiting that passed along each chain of locks.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lockprof_profile::file::{Chain, Profile};

use super::Mixture;
use crate::roles::Roles;

const MAX_CHAINS: usize = 256;

/// A lock, and a context of its holder.
type Link = (u32, u32);

/// Chains that have the same locks and wait on the same lines are one, whatever their callers.
pub struct Chains<'a> {
    roles: &'a Roles,
    /// The key has frames in place of contexts, and none for the last lock. With each total is its largest part.
    sums: BTreeMap<(Vec<Link>, u32), (f64, Part)>,
}

#[derive(Default)]
struct Part {
    links: Vec<Link>,
    ns: f64,
}

impl<'a> Chains<'a> {
    pub fn new(roles: &'a Roles) -> Self {
        Self { roles, sums: BTreeMap::new() }
    }

    /// In each of `links`, the holder waits for the next lock.
    pub fn add(&mut self, profile: &Profile, links: &[Link], last: Link, ns: f64) {
        let sites = links.iter().map(|&(lock, context)| (lock, self.roles.site(profile, context)));
        let lines = sites.clone().map(|(lock, site)| (lock, profile.contexts[site as usize].frame));
        let (sum, largest) = self.sums.entry((lines.collect(), last.0)).or_default();
        *sum += ns;
        if ns >= largest.ns {
            *largest = Part { links: sites.chain([last]).collect(), ns };
        }
    }

    pub fn finish(self) -> Vec<Chain> {
        let all = self.sums.into_values().filter(|&(ns, _)| ns >= 1.0);
        let mut chains = Vec::from_iter(all.map(|(ns, part)| Chain::new(part.links, ns as u64)));
        chains.sort_by_key(|chain| Reverse(chain.wait_ns));
        chains.truncate(MAX_CHAINS);
        chains
    }
}

/// Where a section's holder mostly was, going by its `causes`. The result ends in the function of `release`, if it can.
pub fn holder(profile: &Profile, causes: &Mixture, release: Option<u32>) -> u32 {
    let function = |frame: u32| profile.frames[frame as usize].function;
    let is_section =
        |&at: &u32| Some(function(profile.contexts[at as usize].frame)) == release.map(function);
    let mut sums = BTreeMap::<_, f64>::new();
    for &(cause, ns) in causes {
        let mut callers =
            std::iter::successors(Some(cause.context), |&at| profile.contexts[at as usize].parent);
        *sums.entry(callers.find(is_section).unwrap_or(cause.context)).or_default() += ns;
    }
    sums.into_iter()
        .max_by(|one, other| one.1.total_cmp(&other.1))
        .map_or(0, |(context, _)| context)
}
