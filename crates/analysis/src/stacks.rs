//! Calling contexts as flat lists, for the exports that carry every measure at once.

use std::hash::Hash;

use lockprof_profile::file::Sample;
use rustc_hash::FxHashMap;

use crate::{Measure, Selection};

/// Gives each distinct thing a number, from zero.
#[non_exhaustive]
pub struct Numbering<T> {
    /// In the order of their numbers.
    pub items: Vec<T>,
    numbers: FxHashMap<T, usize>,
}

impl<T> Default for Numbering<T> {
    fn default() -> Self {
        Self { items: Vec::new(), numbers: FxHashMap::default() }
    }
}

impl<T: Clone + Eq + Hash> Numbering<T> {
    pub fn of(&mut self, item: T) -> usize {
        *self.numbers.entry(item).or_insert_with_key(|item| {
            self.items.push(item.clone());
            self.items.len() - 1
        })
    }
}

/// A value for each measure, in the order of [`Measure::ALL`].
pub type Values = [u64; Measure::ALL.len()];

/// The samples that pass the filters, added up by the context in which they end and by `label`.
/// `all_frames` is as for [`Selection::exclusive`].
pub fn sums<L: Clone + Eq + Hash>(
    selection: &Selection,
    all_frames: bool,
    label: impl Fn(&Sample) -> L,
) -> Vec<((u32, L), Values)> {
    let (mut keys, mut sums) = (Numbering::default(), Vec::<Values>::new());
    for sample in selection.profile.samples.iter().filter(|sample| sample.value > 0) {
        let Some(measure) = selection.measure_of(sample) else { continue };
        let context = selection.end(sample, measure, all_frames);
        let index = keys.of((context, label(sample)));
        sums.resize(keys.items.len(), Values::default());
        sums[index][measure as usize] += sample.value;
    }
    keys.items.into_iter().zip(sums).collect()
}

/// The contexts that lead to `leaves`, callers first, and each context's index in that list.
pub fn pruned(selection: &Selection, leaves: impl Iterator<Item = u32>) -> (Vec<u32>, Vec<u32>) {
    let contexts = &selection.profile.contexts;
    let mut is_used = vec![false; contexts.len()];
    for leaf in leaves {
        let mut next = Some(leaf);
        while let Some(at) = next.filter(|&at| !std::mem::replace(&mut is_used[at as usize], true))
        {
            next = contexts[at as usize].parent;
        }
    }
    let (mut kept, mut places) = (Vec::new(), Vec::with_capacity(contexts.len()));
    for (is_used, context) in is_used.into_iter().zip(0..) {
        places.push(kept.len() as u32);
        kept.extend(is_used.then_some(context));
    }
    (kept, places)
}
