//! Finding the approximate sections, which a program names by marking a lock beside each.

use std::collections::BTreeMap;

use super::{Candidate, rank};
use crate::{Location, Selection};

/// What always skipping a section would be worth.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Worth {
    pub speedup: f64,
    /// The time inside it, as a share of all work. That may matter once another section is skipped.
    pub work_share: f64,
}

/// For each marked lock whose name starts with `prefix`, the rest of its name and the worth of the
/// section at its line. It is empty if the profile has no predictions.
pub fn of_marked(selection: &Selection, prefix: &str) -> BTreeMap<String, Worth> {
    let name =
        |one: &Candidate| selection.profile.locks[one.lock as usize].name.strip_prefix(prefix);
    let (marks, sections): (Vec<_>, Vec<_>) =
        rank(selection, &[]).into_iter().partition(|one| name(one).is_some());
    let worth = |mark: &Candidate| {
        let is_there = |one: &&Candidate| match selection.location(mark.frame) {
            line @ Some(Location::Line { .. }) => selection.location(one.frame) == line,
            // The mark and the lock call may then be at different addresses.
            _ => selection.function(one.frame) == selection.function(mark.frame),
        };
        let found = sections.iter().filter(is_there);
        let inside = found.clone().map(Candidate::inside).sum::<u64>() as f64;
        let speedup = found.chain([mark]).filter_map(Candidate::best_speedup).reduce(f64::max)?;
        let work_share = (inside / selection.effort.work.max(1) as f64).min(1.0);
        Some((name(mark)?.to_owned(), Worth { speedup, work_share }))
    };
    marks.iter().filter_map(worth).collect()
}
