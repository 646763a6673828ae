//! Laying out one thread's slices. Those on a track must nest, and holds need not, so some get a further track.

use std::cmp::Reverse;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edge {
    Begin,
    End,
}

/// The edges of one track's slices in order, each with the slice's number.
#[derive(Default)]
pub struct Lane {
    pub edges: Vec<(Edge, usize)>,
    /// The slices that have begun and not ended, outermost first, with their ends.
    open: Vec<(u64, usize)>,
}

impl Lane {
    /// Ends the slices that are over by `now`.
    fn advance(&mut self, now: u64) {
        while let Some((_, number)) = self.open.pop_if(|&mut (end, _)| end <= now) {
            self.edges.push((Edge::End, number));
        }
    }

    fn fits(&mut self, times: &Range<u64>) -> bool {
        self.advance(times.start);
        self.open.last().is_none_or(|&(end, _)| times.end <= end)
    }
}

/// Puts each numbered slice in the first lane in which it nests.
pub fn lay_out(mut slices: Vec<(Range<u64>, usize)>) -> Vec<Lane> {
    slices.sort_by_key(|(times, _)| (times.start, Reverse(times.end)));
    let mut lanes = Vec::<Lane>::new();
    for (times, number) in slices {
        let place = lanes.iter_mut().position(|lane| lane.fits(&times)).unwrap_or(lanes.len());
        lanes.resize_with(lanes.len().max(place + 1), Lane::default);
        lanes[place].edges.push((Edge::Begin, number));
        lanes[place].open.push((times.end, number));
    }
    lanes.iter_mut().for_each(|lane| lane.advance(u64::MAX));
    lanes
}

#[test]
fn slices_that_overlap_without_nesting_get_another_lane() {
    use Edge::{Begin, End};
    let lanes = lay_out(vec![(0..10, 0), (2..4, 1), (5..15, 2), (10..12, 3)]);
    assert_eq!(lanes[0].edges, [(Begin, 0), (Begin, 1), (End, 1), (End, 0), (Begin, 3), (End, 3)]);
    assert_eq!((lanes.len(), &lanes[1].edges[..]), (2, &[(Begin, 2), (End, 2)][..]));
}
