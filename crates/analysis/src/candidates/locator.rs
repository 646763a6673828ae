//! Finding candidates in calling contexts, so that a picture can mark them.

use rustc_hash::FxHashMap;

use super::Candidate;
use crate::{Location, Selection};

/// For each context, its outermost frame that is within the lines of one of `candidates`, and the index
/// given for that candidate. The lines that take and release the lock count only `with_ends`.
pub(super) fn enclosing<'a>(
    selection: &Selection,
    candidates: impl Iterator<Item = (usize, &'a Candidate)>,
    with_ends: bool,
) -> Vec<Option<(u32, usize)>> {
    let profile = selection.profile;
    let mut ranges = FxHashMap::<_, Vec<_>>::default();
    for (index, one) in candidates {
        let start = profile.frames[one.frame as usize];
        let last =
            one.end.and_then(|end| selection.later_line(one.frame, end)).unwrap_or(start.line);
        let lines = if with_ends {
            start.line..last.saturating_add(1)
        } else {
            start.line.saturating_add(1)..last
        };
        if matches!(selection.location(one.frame), Some(Location::Line { .. })) {
            ranges.entry((start.function, start.file)).or_default().push((lines, index));
        }
    }
    let own = Vec::from_iter(profile.frames.iter().map(|frame| {
        let mut ranges = ranges.get(&(frame.function, frame.file))?.iter();
        ranges.find(|(lines, _)| lines.contains(&frame.line)).map(|&(_, index)| index)
    }));
    let mut found = Vec::<Option<_>>::with_capacity(profile.contexts.len());
    for context in &profile.contexts {
        let outer = context.parent.and_then(|parent| found[parent as usize]);
        found.push(outer.or(own[context.frame as usize].map(|index| (context.frame, index))));
    }
    found
}

pub struct Locator<'a> {
    selection: &'a Selection<'a>,
    candidates: Vec<Candidate>,
    /// For each context, with and without the standard library's frames, its candidate's index.
    indexes: FxHashMap<u32, usize>,
    /// For the contexts that are not those of a section's own samples.
    by_lines: Vec<Option<(u32, usize)>>,
}

impl<'a> Locator<'a> {
    /// A context that belongs to several of `candidates` goes to the first.
    pub fn new(selection: &'a Selection<'a>, candidates: Vec<Candidate>) -> Self {
        let mut indexes = FxHashMap::default();
        for (index, candidate) in candidates.iter().enumerate().rev() {
            for &context in &candidate.contexts {
                indexes.insert(context, index);
                indexes.insert(selection.roles.above_standard(selection.profile, context), index);
            }
        }
        let by_lines = enclosing(selection, candidates.iter().enumerate(), true);
        Self { selection, candidates, indexes, by_lines }
    }

    pub fn candidates(&self) -> &[Candidate] {
        &self.candidates
    }

    /// The frame of `context` that is in a candidate's function, and the index of that candidate.
    pub fn find(&self, context: u32) -> Option<(u32, usize)> {
        let Some(&index) = self.indexes.get(&context) else {
            return self.by_lines[context as usize];
        };
        let (selection, candidate) = (self.selection, &self.candidates[index]);
        let frame = [Some(candidate.frame), candidate.end].into_iter().flatten().find_map(|own| {
            let mut frames = selection.frames(context);
            frames.find(|&frame| selection.function(frame) == selection.function(own))
        });
        Some((frame?, index))
    }
}
