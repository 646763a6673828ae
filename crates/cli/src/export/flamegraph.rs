//! The flamegraph of one profile.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::Result;
use inferno::flamegraph::color::Color;

use super::drawing::{self, Drawing};
use super::folded;
use super::marks::{self, Marks};
use crate::input::Subject;
use crate::text::{duration, fit, percent};

const MAX_COMMAND_CHARACTERS: usize = 80;

/// Warm for the program's code, brighter where it holds or waits, and cool for what is not code.
fn colour(subject: &Subject, frame: u32, is_site: bool) -> Color {
    let mut hash = DefaultHasher::new();
    subject.selection.function(frame).name.hash(&mut hash);
    let shade = (hash.finish() % 30) as u8;
    let (r, g, b) = match subject.selection.module(frame) {
        None => (160 + shade, 190 + shade, 230),
        Some(_) if is_site => (250, 115 + shade, 90),
        Some(_) if subject.selection.is_runtime(frame) => (205 + shade, 200 + shade, 190 + shade),
        Some(_) => (250, 185 + shade, 85 + 2 * shade),
    };
    Color { r, g, b }
}

fn drawing(subject: &Subject, marks: &Marks) -> Drawing {
    let selection = &subject.selection;
    let (mut drawing, mut labels) = (Drawing::default(), HashMap::new());
    let values = selection.exclusive(subject.measure, subject.naming.all_frames);
    for (ns, context) in values.into_iter().zip(0..).filter(|&(ns, _)| ns > 0) {
        // The line that took or released the lock is the one to open, so its frame names it.
        let site = selection.frame_of(selection.roles.site(selection.profile, context));
        let mut site = Some(site).filter(|_| !subject.measure.is_sampled());
        let mut marked = marks.find(context);
        let label = |frame| {
            let is_site = site.take_if(|&mut site| site == frame).is_some();
            let rank = marked.take_if(|&mut (marked, _)| marked == frame).map(|(_, rank)| rank);
            *labels.entry((frame, is_site, rank)).or_insert_with(|| {
                // The rank goes at the end of the label, which is the part that a narrow frame
                // keeps.
                let badge = rank.map(|rank| format!("\u{a0}#{rank}")).unwrap_or_default();
                let colour = rank.map_or_else(|| colour(subject, frame, is_site), marks::colour);
                drawing.label(&(folded::label(subject, frame, is_site) + &badge), colour, None)
            })
        };
        let frames = selection.frames(context).map(label).collect();
        drawing.add(frames, ns);
    }
    drawing
}

fn subtitle(subject: &Subject) -> String {
    let command = fit::truncate(&subject.command(), MAX_COMMAND_CHARACTERS);
    let total = subject.total();
    let filters = subject.filters().map(|filters| format!(", only {filters}")).unwrap_or_default();
    let share = percent(subject.share(total));
    format!(
        "{}, {share} of {}{filters}: {command} ({})",
        duration(total),
        subject.whole_name(),
        subject.circumstances()
    )
}

pub fn render(subject: &Subject, title: Option<&str>) -> Result<String> {
    let (title, marks) = (title.unwrap_or(subject.metric_meaning()), Marks::new(subject));
    let svg = drawing(subject, &marks).finish(title, &subtitle(subject), subject.why_empty())?;
    let keys = if subject.total() > 0 { marks.keys(&svg) } else { Vec::new() };
    let heading = "Candidates for skipping, with the predicted gain by skip rate. Only a trial shows one to be safe.";
    Ok(drawing::with_legend(svg, heading, &keys))
}
