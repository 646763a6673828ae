//! Marking the top candidates in a flamegraph, and its legend.

use inferno::flamegraph::color::Color;
use lockprof_analysis::Measure;
use lockprof_analysis::candidates::{Candidate, Locator};

use crate::input::Subject;
use crate::text::{fit, percent};

/// One for each rank. They differ from the other frames' colours, and the colour-blind can tell them apart.
const COLOURS: [(u8, u8, u8); 3] = [(60, 200, 160), (200, 150, 240), (190, 225, 90)];
/// A smaller gain is not worth a mark.
const SMALLEST_GAIN: f64 = 0.005;
const MAX_NAME_CHARACTERS: usize = 45;

pub fn colour(rank: usize) -> Color {
    let (r, g, b) = COLOURS[rank - 1];
    Color { r, g, b }
}

pub struct Marks<'a> {
    subject: &'a Subject<'a>,
    locator: Locator<'a>,
    /// The rank of each of the locator's candidates.
    ranks: Vec<usize>,
}

impl<'a> Marks<'a> {
    pub fn new(subject: &'a Subject<'a>) -> Self {
        // The contexts of cause are not matched with sections, so a mark would cover only part of a function.
        let all = if subject.measure == Measure::Cause { Vec::new() } else { subject.candidates() };
        let top = (1..=COLOURS.len()).zip(all);
        let (ranks, candidates) = top.filter(|(_, one)| one.gain >= SMALLEST_GAIN).unzip();
        Self { subject, locator: Locator::new(&subject.selection, candidates), ranks }
    }

    /// The frame of `context` that is in a candidate's function, and that candidate's rank.
    pub fn find(&self, context: u32) -> Option<(u32, usize)> {
        self.locator.find(context).map(|(frame, index)| (frame, self.ranks[index]))
    }

    fn describe(&self, rank: usize, candidate: &Candidate, is_drawn: bool) -> String {
        let selection = &self.subject.selection;
        let short =
            |name: &str| fit::cut(&fit::unqualify(name, MAX_NAME_CHARACTERS), MAX_NAME_CHARACTERS);
        let name = short(&self.subject.naming.name(selection, candidate.frame));
        let place = selection
            .location(candidate.frame)
            .map(|place| format!(" ({})", short(&place.to_string())));
        let lock = short(self.subject.lock_of(candidate));
        let absent = if is_drawn { "" } else { " (not in this picture)" };
        let risky = if candidate.risks.is_empty() { "" } else { ", risky" };
        format!(
            "#{rank} {name}{} on {lock}: up to {} of effort{risky}{absent}",
            place.unwrap_or_default(),
            percent(candidate.gain)
        )
    }

    /// The lines of the legend of `svg`.
    pub fn keys(&self, svg: &str) -> Vec<(Color, String)> {
        let key = |(&rank, candidate)| {
            let is_drawn = svg.contains(&format!("\u{a0}#{rank} ("));
            (colour(rank), self.describe(rank, candidate, is_drawn))
        };
        self.ranks.iter().zip(self.locator.candidates()).map(key).collect()
    }
}
