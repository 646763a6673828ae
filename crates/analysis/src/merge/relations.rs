//! Adding up pairs and chains.

use lockprof_profile::file::{Chain, Link, Pair, Profile};
use rustc_hash::FxHashMap;

/// Where each pair and chain is in the sum.
#[derive(Default)]
pub struct Relations {
    pairs: FxHashMap<(u32, u32, u32), usize>,
    chains: FxHashMap<Vec<Link>, usize>,
}

impl Relations {
    /// `locks` and `contexts` give the sum's index for each of the part's.
    pub fn add(
        &mut self,
        sum: &mut Profile,
        (pairs, chains): (Vec<Pair>, Vec<Chain>),
        locks: &[u32],
        contexts: &[u32],
    ) {
        for old in pairs {
            let key = (
                locks[old.lock as usize],
                contexts[old.holder as usize],
                contexts[old.waiter as usize],
            );
            let index = *self.pairs.entry(key).or_insert_with(|| {
                sum.pairs.push(Pair::new(key.0, key.1, key.2, 0));
                sum.pairs.len() - 1
            });
            sum.pairs[index].weight = sum.pairs[index].weight.saturating_add(old.weight);
        }
        for old in chains {
            let links = old
                .links
                .iter()
                .map(|link| (locks[link.lock as usize], contexts[link.context as usize]));
            let new = Chain::new(links, 0);
            let index = *self.chains.entry(new.links.clone()).or_insert_with(|| {
                sum.chains.push(new);
                sum.chains.len() - 1
            });
            sum.chains[index].wait_ns = sum.chains[index].wait_ns.saturating_add(old.wait_ns);
        }
    }
}
