//! Finding candidates in calling contexts, so that a picture can mark them.

use rustc_hash::FxHashMap;

use super::Candidate;
use crate::Selection;

pub struct Locator<'a> {
    selection: &'a Selection<'a>,
    candidates: Vec<Candidate>,
    /// For each context, with and without the standard library's frames, its candidate's index.
    indexes: FxHashMap<u32, usize>,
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
        Self { selection, candidates, indexes }
    }

    pub fn candidates(&self) -> &[Candidate] {
        &self.candidates
    }

    /// The frame of `context` that is in a candidate's function, and the index of that candidate.
    pub fn find(&self, context: u32) -> Option<(u32, usize)> {
        let (selection, index) = (self.selection, *self.indexes.get(&context)?);
        let candidate = &self.candidates[index];
        let frame = [Some(candidate.frame), candidate.end].into_iter().flatten().find_map(|own| {
            let mut frames = selection.frames(context);
            frames.find(|&frame| selection.function(frame) == selection.function(own))
        });
        Some((frame?, index))
    }
}
