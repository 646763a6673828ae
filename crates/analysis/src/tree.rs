//! Calling-context trees: from the roots down, from the leaves up, and flat.
//!
//! A node is a group of contexts. Its inclusive value counts a context only if none of that
//! context's callers is in the group too. So a recursive function is counted once.

use std::borrow::Cow;
use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use crate::names::shorten;
use crate::selection::{Location, Measure, Selection};

/// How frames are named, and so which of them merge.
#[derive(Clone, Copy, Default)]
pub struct Naming {
    /// Show parameters and every template argument.
    pub full_names: bool,
    /// Make one node for each line of a function.
    pub lines: bool,
    /// Keep the standard library's frames between a lock call and the lock.
    pub all_frames: bool,
}

impl Naming {
    pub fn name<'a>(self, selection: &Selection<'a>, frame: u32) -> Cow<'a, str> {
        let function = selection.function(frame);
        match (self.full_names, function.signature.as_str()) {
            (true, "") => function.name.as_str().into(),
            (true, signature) => signature.into(),
            (false, _) => shorten(&function.name),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    TopDown,
    /// The functions in which the metric ends, each with its callers.
    BottomUp,
    Flat,
}

pub struct Node<'a> {
    pub name: Cow<'a, str>,
    pub module: Option<&'a str>,
    pub inclusive: u64,
    pub exclusive: u64,
    /// Where in the function the value arises, largest first.
    pub locations: Vec<(Location<'a>, u64)>,
    pub children: Level<'a>,
}

/// Siblings, largest first, and those that were too small to keep.
#[derive(Default)]
pub struct Level<'a> {
    pub nodes: Vec<Node<'a>>,
    pub folded_count: usize,
    pub folded_value: u64,
}

/// A context in a group. In a bottom-up tree, `origin` is the context that has the value and `at`
/// is the caller that has been reached. In the other shapes they are the same.
#[derive(Clone, Copy)]
struct Member {
    origin: u32,
    at: u32,
}

struct TreeBuilder<'s, 'a> {
    selection: &'s Selection<'a>,
    naming: Naming,
    shape: Shape,
    smallest: u64,
    exclusive: Vec<u64>,
    inclusive: Vec<u64>,
    /// Contexts with a value, in depth-first order.
    order: Vec<u32>,
    /// Where each context's subtree starts and ends in `order`.
    span: Vec<(u32, u32)>,
    /// For each frame, a number that is equal for frames that merge.
    labels: Vec<u32>,
}

/// The earlier name of [`build`].
#[doc(hidden)]
pub use build as grow;

/// Builds a tree. Nodes whose value is less than `smallest` are folded into a count.
pub fn build<'a>(
    selection: &Selection<'a>,
    measure: Measure,
    naming: Naming,
    shape: Shape,
    smallest: u64,
) -> Level<'a> {
    let contexts = &selection.profile.contexts;
    let exclusive = selection.exclusive(measure, naming.all_frames);
    let mut inclusive = exclusive.clone();
    let mut sizes = vec![0u32; contexts.len()];
    for (index, context) in contexts.iter().enumerate().rev() {
        sizes[index] += u32::from(inclusive[index] > 0);
        if let Some(parent) = context.parent {
            inclusive[parent as usize] += inclusive[index];
            sizes[parent as usize] += sizes[index];
        }
    }

    // Each span's end grows as the context's children claim their places.
    let (mut order, mut span) = (Vec::new(), vec![(0, 0); contexts.len()]);
    for (index, context) in contexts.iter().enumerate().filter(|&(index, _)| sizes[index] > 0) {
        let start = context.parent.map_or(order.len() as u32, |parent| span[parent as usize].1);
        match context.parent {
            Some(parent) => span[parent as usize].1 += sizes[index],
            None => order.resize((start + sizes[index]) as usize, 0),
        }
        span[index] = (start, start + 1);
        order[start as usize] = index as u32;
    }

    let mut numbers = FxHashMap::default();
    let labels = (0..selection.profile.frames.len() as u32).map(|frame| {
        let location = selection.location(frame).filter(|_| naming.lines);
        let module = selection.module(frame).map(crate::names::base_name);
        // An inlined function may have a bare name, such as `operator()`, in a library and in the program.
        let is_standard = selection.roles.is_standard(frame);
        let next = numbers.len() as u32;
        *numbers
            .entry((naming.name(selection, frame), module, is_standard, location))
            .or_insert(next)
    });
    let labels = labels.collect();

    let builder = TreeBuilder {
        selection,
        naming,
        shape,
        smallest,
        exclusive,
        inclusive,
        order,
        span,
        labels,
    };
    builder.level(match shape {
        Shape::TopDown => builder.subtree_roots(0, builder.order.len() as u32).collect(),
        _ => builder.order.iter().map(|&origin| Member { origin, at: origin }).collect(),
    })
}

impl<'a> TreeBuilder<'_, 'a> {
    /// The roots of the subtrees that fill a range of `order`.
    fn subtree_roots(&self, mut start: u32, end: u32) -> impl Iterator<Item = Member> {
        std::iter::from_fn(move || {
            let origin = *self.order[..end as usize].get(start as usize)?;
            start = self.span[origin as usize].1;
            Some(Member { origin, at: origin })
        })
    }

    /// Of `members`, which are in depth-first order, those with no other above them.
    fn outermost(&self, members: impl Iterator<Item = Member>) -> impl Iterator<Item = Member> {
        let mut covered = 0;
        members.filter(move |member| {
            let (start, end) = self.span[member.origin as usize];
            start >= covered && {
                covered = end;
                true
            }
        })
    }

    fn inclusive(&self, members: &[Member]) -> u64 {
        let outermost = self.outermost(members.iter().copied());
        outermost.map(|member| self.inclusive[member.origin as usize]).sum()
    }

    fn exclusive(&self, members: &[Member]) -> u64 {
        members.iter().map(|member| self.exclusive[member.origin as usize]).sum()
    }

    /// What a node is sorted and kept by.
    fn rank(&self, members: &[Member]) -> u64 {
        if self.shape == Shape::BottomUp {
            self.exclusive(members)
        } else {
            self.inclusive(members)
        }
    }

    fn level(&self, mut members: Vec<Member>) -> Level<'a> {
        let label = |member: &Member| self.labels[self.selection.frame_of(member.at) as usize];
        members.sort_by_key(label);
        let mut level = Level::default();
        for group in members.chunk_by(|a, b| label(a) == label(b)) {
            match self.rank(group) {
                0 => {}
                rank if rank >= self.smallest => level.nodes.push(self.node(group)),
                rank => {
                    level.folded_count += 1;
                    let flat = self.shape == Shape::Flat;
                    level.folded_value += if flat { self.exclusive(group) } else { rank };
                }
            }
        }
        let key = |node: &Node| match self.shape {
            Shape::TopDown => Reverse((node.inclusive, node.exclusive)),
            _ => Reverse((node.exclusive, node.inclusive)),
        };
        level.nodes.sort_by(|a, b| key(a).cmp(&key(b)).then_with(|| a.name.cmp(&b.name)));
        level
    }

    fn node(&self, members: &[Member]) -> Node<'a> {
        let next = members.iter();
        let next = match self.shape {
            Shape::TopDown => next
                .map(|member| self.span[member.at as usize])
                .flat_map(|(start, end)| self.subtree_roots(start + 1, end))
                .collect(),
            Shape::BottomUp => next
                .filter_map(|&member| {
                    let at = self.selection.profile.contexts[member.at as usize].parent?;
                    Some(Member { at, ..member })
                })
                .collect(),
            Shape::Flat => Vec::new(),
        };
        let frame = self.selection.frame_of(members[0].at);
        Node {
            name: self.naming.name(self.selection, frame),
            module: self.selection.module(frame),
            inclusive: self.inclusive(members),
            exclusive: self.exclusive(members),
            locations: self.locations(members),
            children: self.level(next),
        }
    }

    fn locations(&self, members: &[Member]) -> Vec<(Location<'a>, u64)> {
        let location =
            |member: &Member| self.selection.location(self.selection.frame_of(member.at));
        let mut members = members.to_vec();
        members.sort_by_key(location);
        let groups = members.chunk_by(|a, b| location(a) == location(b));
        let valued = groups.filter_map(|group| Some((location(&group[0])?, self.rank(group))));
        let mut locations: Vec<_> = valued.filter(|&(_, value)| value > 0).collect();
        locations.sort_by_key(|&(_, value)| Reverse(value));
        locations
    }
}

#[cfg(test)]
#[path = "tree_tests.rs"]
mod tests;
