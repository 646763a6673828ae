//! The differential flamegraph.
//!
//! The usual kind has the new profile's shape, which hides just what a fix removed. Here each context
//! is as wide as the larger of its two values.

use anyhow::Result;
use inferno::flamegraph::color::Color;

use super::{Change, table};
use crate::export::drawing::{self, Drawing};
use crate::text::{duration, fit};

const MAX_PATH_CHARACTERS: usize = 60;
const FADED: [f64; 3] = [232.0, 232.0, 232.0];
const GONE: [f64; 3] = [95.0, 160.0, 245.0];
const NEW: [f64; 3] = [250.0, 110.0, 85.0];

/// `growth` runs from -1, for a context that is gone, to 1, for one that is new.
fn colour(growth: f64) -> Color {
    let end = if growth < 0.0 { GONE } else { NEW };
    let [r, g, b] = [0, 1, 2].map(|at| (FADED[at] + (end[at] - FADED[at]) * growth.abs()) as u8);
    Color { r, g, b }
}

pub fn render(change: &Change) -> Result<String> {
    let comparison = &change.difference.comparison;
    let mut drawing = Drawing::default();
    let look = |values: [u64; 2]| {
        let [old, new] = change.difference.scaled(values);
        let tip =
            format!("{} → {}, {}", duration(values[0]), duration(values[1]), change.ratio(values));
        (colour((new - old) / old.max(new).max(1.0)), tip)
    };
    let labels: Vec<_> = (comparison.nodes.iter())
        .map(|node| {
            let (colour, tip) = look(node.total);
            drawing.label(&comparison.names[node.name], colour, Some(tip))
        })
        .collect();
    drawing.root(look(change.difference.totals));
    for (index, node) in comparison.nodes.iter().enumerate().filter(|(_, one)| one.own != [0; 2]) {
        let path = std::iter::successors(Some(index), |&at| comparison.nodes[at].parent);
        let [old, new] = change.difference.scaled(node.own);
        drawing.add(path.map(|at| labels[at]).collect(), old.max(new).ceil() as u64);
    }

    let [old, new] =
        change.paths.map(|path| fit::cut(&path.to_string_lossy(), MAX_PATH_CHARACTERS));
    let title = format!("Change in {}: {old} → {new}", change.sides[1].measure.name());
    let svg = drawing.finish(&title, &table::answer(change), change.sides[1].why_empty())?;
    let keys =
        [(-1.0, "gone"), (-0.5, "halved"), (0.0, "unchanged"), (0.5, "doubled"), (1.0, "new")];
    let keys = keys.map(|(growth, meaning)| (colour(growth), meaning.to_owned()));
    let heading = "Legend: each context is as wide as the larger of its old and new values";
    Ok(drawing::with_legend(svg, heading, if comparison.nodes.is_empty() { &[] } else { &keys }))
}
