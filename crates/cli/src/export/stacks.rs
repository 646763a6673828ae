//! What the exports that carry every metric have in common.

use std::hash::Hash;

use lockprof_analysis::Measure;
use lockprof_profile::file::Sample;
use rustc_hash::FxHashMap;

use crate::input::Subject;

/// Gives each distinct thing a number, from zero.
pub struct Numbering<T> {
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

/// In the order of [`Measure::ALL`].
pub type Values = [u64; Measure::ALL.len()];

/// The samples that pass the filters, added up by the context in which they end and by `label`.
pub fn sums<L: Clone + Eq + Hash>(
    subject: &Subject,
    label: impl Fn(&Sample) -> L,
) -> Vec<((u32, L), Values)> {
    let selection = &subject.selection;
    let (mut keys, mut sums) = (Numbering::default(), Vec::<Values>::new());
    for sample in selection.profile.samples.iter().filter(|sample| sample.value > 0) {
        let Some(measure) = selection.measure_of(sample) else { continue };
        let context = selection.end(sample, measure, subject.naming.all_frames);
        let index = keys.of((context, label(sample)));
        sums.resize(keys.items.len(), Values::default());
        sums[index][measure as usize] += sample.value;
    }
    keys.items.into_iter().zip(sums).collect()
}

/// The contexts that lead to `leaves`, callers first, and the place in that list of each context.
pub fn pruned(subject: &Subject, leaves: impl Iterator<Item = u32>) -> (Vec<u32>, Vec<u32>) {
    let contexts = &subject.selection.profile.contexts;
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

pub fn gzipped(bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(3));
    std::io::Write::write_all(&mut encoder, bytes)?;
    encoder.finish()
}
