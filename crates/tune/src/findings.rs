//! The result of a search.

use crate::baseline::Baseline;
use crate::confirm::Confirmed;
use crate::point::{Point, Stage};
use crate::search::Search;

const HIGHLIGHTED_COMBINATIONS: usize = 3;

#[non_exhaustive]
pub struct Findings {
    pub exact: Baseline,
    pub search: Search,
    /// The fastest setting that kept its accuracy on fresh runs, even if it gained nothing.
    pub confirmed: Option<Confirmed>,
    /// How many runs it took, including those replayed from the journal.
    pub runs: usize,
    /// False if the budget ran out.
    pub is_complete: bool,
}

impl Findings {
    /// The setting to recommend: the confirmed one, if its gain is larger than noise.
    pub fn best(&self) -> Option<&Confirmed> {
        self.confirmed.as_ref().filter(|confirmed| confirmed.beats_noise())
    }

    /// Whether every setting scored 100%, though some skipped most entries. The score then probably
    /// does not look at the program's real result.
    pub fn is_score_insensitive(&self) -> bool {
        let mut measured = self.search.points.iter().filter(|point| point.is_measured());
        measured.clone().all(|point| point.accuracy() == 1.0)
            && measured.any(|point| point.skipped() > Some(0.5))
    }

    /// The settings worth showing: the best combinations, and one for each section under each
    /// policy. That one is the fastest above the floor or, if there is none, the most accurate.
    pub fn highlights(&self) -> Vec<&Point> {
        let search = &self.search;
        let mut others: Vec<_> = search
            .points
            .iter()
            .filter(|point| point.is_measured() && point.accuracy() < search.floor)
            .collect();
        others.sort_by(|one, other| other.accuracy().total_cmp(&one.accuracy()));
        let mut shown: Vec<&Point> = Vec::new();
        for point in search.ranking().into_iter().chain(others) {
            let is_like = |other: &&&Point| {
                other.policy_name() == point.policy_name()
                    && (point.stage == Stage::Combination
                        || other.setting.0.keys().eq(point.setting.0.keys()))
            };
            let room = if point.stage == Stage::Combination { HIGHLIGHTED_COMBINATIONS } else { 1 };
            let is_winner = self.confirmed.as_ref().is_some_and(|one| one.setting == point.setting);
            // A setting that skips nothing differs from the exact run by noise alone.
            if is_winner
                || shown.iter().filter(is_like).count() < room
                    && point.skipped().is_none_or(|share| share >= 0.001)
            {
                shown.push(point);
            }
        }
        shown
    }
}
