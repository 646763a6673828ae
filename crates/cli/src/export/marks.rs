//! Marking the top candidates in a flamegraph, and its legend.

use inferno::flamegraph::color::Color;
use lockprof_analysis::candidates::{Candidate, Locator, Objection};

use crate::input::Subject;
use crate::report::candidates::{self, Ranked};
use crate::report::labels::Label;
use crate::text::fit;

/// One for each rank. They differ from the other frames' colours, and the colour-blind can tell them apart.
const COLOURS: [(u8, u8, u8); 3] = [(60, 200, 160), (200, 150, 240), (190, 225, 90)];
/// A smaller gain is not worth a mark.
const SMALLEST_GAIN: f64 = 0.01;
const MAX_NAME_CHARACTERS: usize = 45;

pub fn colour(rank: usize) -> Color {
    let (r, g, b) = COLOURS[rank - 1];
    Color { r, g, b }
}

fn is_worth_marking(candidate: &Candidate) -> bool {
    let is_beyond_trial = |one: &Objection| {
        matches!(one, Objection::Link | Objection::OnlyWaits | Objection::Foreign)
    };
    candidate.best_speedup().map_or(candidate.gain, |speedup| speedup - 1.0) >= SMALLEST_GAIN
        && !candidate.objections.iter().any(is_beyond_trial)
}

fn describe(subject: &Subject, Ranked { rank, label, candidate }: &Ranked) -> String {
    let short =
        |name: &str| fit::cut(&fit::unqualify(name, MAX_NAME_CHARACTERS), MAX_NAME_CHARACTERS);
    let lock = if label.has_lock {
        String::new()
    } else {
        format!(" on {}", short(subject.lock_of(candidate)))
    };
    let objection = candidate.objections.first().map(|one| format!(", but it {}", one.text()));
    let place = fit::truncate(&label.place, 2 * MAX_NAME_CHARACTERS);
    let label = Label { name: short(&label.name), place, has_lock: label.has_lock }.text();
    format!(
        "#{rank} {label}{lock}: {}{}",
        candidates::worth(candidate),
        objection.unwrap_or_default()
    )
}

pub struct Marks<'a> {
    locator: Locator<'a>,
    /// The rank of each of the locator's candidates, and its line of the legend.
    keys: Vec<(usize, String)>,
}

impl<'a> Marks<'a> {
    pub fn new(subject: &'a Subject<'a>) -> Self {
        let top = candidates::ranking(subject).into_iter().take(COLOURS.len());
        let marked = top.filter(|one| is_worth_marking(&one.candidate));
        let (keys, candidates) =
            marked.map(|one| ((one.rank, describe(subject, &one)), one.candidate)).unzip();
        Self { locator: Locator::new(&subject.selection, candidates), keys }
    }

    /// The frame of `context` that is in a candidate's function, and that candidate's rank.
    pub fn find(&self, context: u32) -> Option<(u32, usize)> {
        self.locator.find(context).map(|(frame, index)| (frame, self.keys[index].0))
    }

    /// The lines of the legend of `svg`.
    pub fn keys(&self, svg: &str) -> Vec<(Color, String)> {
        let key = |(rank, text): &(usize, String)| {
            let is_drawn = svg.contains(&format!("\u{a0}#{rank} ("));
            (
                colour(*rank),
                format!("{text}{}", if is_drawn { "" } else { " (not in this picture)" }),
            )
        };
        self.keys.iter().map(key).collect()
    }
}
