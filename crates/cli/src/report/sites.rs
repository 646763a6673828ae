//! How the lines that hold and wait for locks are shown.

use lockprof_analysis::Location;
use lockprof_analysis::locks::Site;

use crate::input::Subject;
use crate::text::{Cell, Page, Style, plural};

const MAX_PATH_FRAMES: usize = 6;

/// The lines from one frame to another, if they follow each other in one function: `bank.c:31-40`.
pub fn span(subject: &Subject, from: u32, to: u32) -> Option<String> {
    let end = subject.selection.later_line(from, to)?;
    Some(format!("{}-{end}", subject.selection.location(from)?))
}

/// For a holder, the whole section if its start is known.
pub fn place(subject: &Subject, site: &Site) -> Option<String> {
    let whole = site.acquired.and_then(|start| span(subject, start, site.frame));
    whole.or_else(|| Some(subject.selection.location(site.frame)?.to_string()))
}

pub fn cell(subject: &Subject, site: &Site) -> Cell {
    Cell::name(subject.naming.name(&subject.selection, site.frame)).place(place(subject, site))
}

/// A frame in a sentence: `flush (log.c:31)`.
pub fn named(subject: &Subject, frame: u32) -> String {
    let name = subject.naming.name(&subject.selection, frame);
    match subject.selection.location(frame) {
        Some(line @ Location::Line { .. }) => format!("{name} ({line})"),
        _ => name.into(),
    }
}

/// Writes the end of a path, indented.
pub fn write_path(page: &mut Page, subject: &Subject, path: &[u32]) {
    let selection = &subject.selection;
    let Some(&leaf) = path.last() else { return };
    // The runtime's frames, such as those that start a thread, tell the reader nothing.
    let shown = path.iter().copied().filter(|&frame| frame == leaf || !selection.is_runtime(frame));
    let shown: Vec<_> = shown.collect();
    let hidden = if shown.len() > MAX_PATH_FRAMES { shown.len() + 1 - MAX_PATH_FRAMES } else { 0 };
    let callers = (hidden > 0).then(|| format!("… {}", plural(hidden as u64, "caller")));
    let frames = shown.iter().enumerate().skip(hidden).map(|(depth, &frame)| {
        let style = if depth + 1 == shown.len() { Style::Hot } else { Style::Plain };
        Cell::name(subject.naming.name(selection, frame))
            .place(selection.location(frame))
            .style(style)
    });
    let cells = callers.map(|text| Cell::name(text).style(Style::Dim)).into_iter().chain(frames);
    page.rows(cells.map(|cell| vec![cell.indent("  ".into())]).collect());
}
