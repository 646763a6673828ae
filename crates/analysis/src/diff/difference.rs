//! Judging a comparison: what grew, what shrank, and which changes are the largest.

use std::cmp::Ordering;

use super::{Both, Comparison, LockChange, Node, UNNAMED};
use crate::tree::Naming;
use crate::{Location, Measure, Selection};

/// A [`Comparison`], with the scale on which its two sides are compared.
#[non_exhaustive]
pub struct Difference<'a> {
    pub comparison: Comparison<'a>,
    /// Each side's total of the measure.
    pub totals: Both<u64>,
    sides: Both<&'a Selection<'a>>,
    /// What each side's times are multiplied by before they are compared.
    scales: Both<f64>,
    /// What they are then divided by. Multiplying by a reciprocal would make equal means differ.
    divisors: Both<f64>,
}

impl<'a> Difference<'a> {
    /// With `of_shares`, the old times are scaled as if both sides had the same total effort.
    pub fn new(
        sides: Both<&'a Selection<'a>>,
        measure: Measure,
        naming: Naming,
        of_shares: bool,
    ) -> Self {
        let [old, new] = sides.map(|side| side.effort.total().max(1) as f64);
        Self {
            comparison: Comparison::new(sides, measure, naming),
            totals: sides.map(|side| side.total(measure)),
            sides,
            scales: [if of_shares { new / old } else { 1.0 }, 1.0],
            divisors: [1.0; 2],
        }
    }

    /// Compares the means of `runs` runs, and not their sums.
    pub fn scale_per_run(&mut self, runs: Both<usize>) {
        self.divisors = runs.map(|count| count.max(1) as f64);
    }

    pub fn scaled(&self, values: Both<u64>) -> Both<f64> {
        [0, 1].map(|side| values[side] as f64 * self.scales[side] / self.divisors[side])
    }

    /// The new value minus the old, after scaling.
    pub fn growth(&self, values: Both<u64>) -> f64 {
        let [old, new] = self.scaled(values);
        new - old
    }

    /// `new`, `gone`, `more`, `less` or `same`, after scaling.
    pub fn status(&self, values: Both<u64>) -> &'static str {
        let [old, new] = self.scaled(values);
        match new.total_cmp(&old) {
            Ordering::Equal => "same",
            _ if old == 0.0 => "new",
            _ if new == 0.0 => "gone",
            Ordering::Greater => "more",
            Ordering::Less => "less",
        }
    }

    /// The locks that reach `min_share` of the larger total on either side, and then the others. Both
    /// lists have the largest change first.
    pub fn locks(&self, min_share: f64) -> (Vec<&LockChange<'a>>, Vec<&LockChange<'a>>) {
        self.rank(self.comparison.locks.iter(), |lock| lock.values, min_share)
    }

    /// As [`Self::locks`], for contexts. They are given as indexes of the comparison's nodes.
    pub fn contexts(&self, min_share: f64) -> (Vec<usize>, Vec<usize>) {
        let nodes = &self.comparison.nodes;
        self.rank(0..nodes.len(), |&index| nodes[index].own, min_share)
    }

    fn rank<T>(
        &self,
        items: impl Iterator<Item = T>,
        values: impl Fn(&T) -> Both<u64>,
        min_share: f64,
    ) -> (Vec<T>, Vec<T>) {
        let larger = |values| self.scaled(values).into_iter().fold(0.0, f64::max);
        let mut items: Vec<_> = items.filter(|item| values(item) != [0; 2]).collect();
        let smallest = min_share * larger(self.totals);
        let size = |item: &T| (self.growth(values(item)).abs(), larger(values(item)));
        items.sort_by(|one, other| size(other).partial_cmp(&size(one)).expect("sizes are numbers"));
        items.into_iter().partition(|item| larger(values(item)) >= smallest)
    }

    /// The frame with most of a node's own value, and the side that it is in. That is the new side,
    /// unless the node is gone from it.
    pub fn heaviest_frame(&self, node: &Node) -> Option<(&'a Selection<'a>, u32)> {
        let side = usize::from(node.own[1] > 0);
        node.heaviest[side].map(|(_, frame)| (self.sides[side], frame))
    }

    /// Where the [heaviest frame](Self::heaviest_frame) is.
    pub fn location(&self, node: &Node) -> Option<Location<'a>> {
        self.heaviest_frame(node).and_then(|(side, frame)| side.location(frame))
    }

    /// Whether any value is in code that has no symbols, and so could not be matched.
    pub fn has_unnamed_code(&self) -> bool {
        let Comparison { nodes, names, .. } = &self.comparison;
        nodes.iter().any(|node| node.own != [0; 2] && names[node.name] == UNNAMED)
    }

    /// A name that several locks share, if a rebuild may have moved the lines that tell them apart.
    pub fn ambiguous_name(&self) -> Option<&'a str> {
        let [old, new] = self.sides.map(|side| &side.profile.modules);
        let is_rebuilt = new.iter().any(|one| old.iter().all(|was| was.build_id != one.build_id));
        self.comparison.namesakes().filter(|_| is_rebuilt)
    }
}

/// For each path, which is innermost first, the depth that must be shown to tell it from all the others.
pub fn distinguishing_depths(paths: &[Vec<usize>]) -> Vec<usize> {
    let mut order = Vec::from_iter(0..paths.len());
    order.sort_by_key(|&index| &paths[index]);
    let mut depths = vec![0; paths.len()];
    for pair in order.windows(2) {
        let common = paths[pair[0]].iter().zip(&paths[pair[1]]).take_while(|(a, b)| a == b).count();
        pair.iter().for_each(|&index| depths[index] = depths[index].max(common));
    }
    depths
}
