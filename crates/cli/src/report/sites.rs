//! How the lines that hold and wait for locks are shown.

use lockprof_analysis::Location;
use lockprof_analysis::locks::Site;

use crate::input::Subject;
use crate::text::{Cell, Page, Style, plural};

const PATH_FRAMES: usize = 6;

/// The lines from one frame to another, if they follow each other in one function: `bank.c:31-40`.
pub fn span(subject: &Subject, from: u32, to: u32) -> Option<String> {
    let selection = &subject.selection;
    match (selection.location(from)?, selection.location(to)?) {
        (start @ Location::Line { file, line }, Location::Line { file: same, line: end })
            if file == same && line < end && selection.function(from) == selection.function(to) =>
        {
            Some(format!("{start}-{end}"))
        }
        _ => None,
    }
}

/// For a holder, the whole section if its start is known.
pub fn place(subject: &Subject, site: &Site) -> Option<String> {
    let whole = site.acquired.and_then(|start| span(subject, start, site.frame));
    whole.or_else(|| Some(subject.selection.location(site.frame)?.to_string()))
}

pub fn cell(subject: &Subject, site: &Site) -> Cell {
    Cell::name(subject.naming.name(&subject.selection, site.frame)).place(place(subject, site))
}

/// The frames of `context`, outermost first.
pub fn path(subject: &Subject, context: u32) -> Vec<u32> {
    let mut frames: Vec<_> = subject.selection.frames(context).collect();
    frames.reverse();
    frames
}

/// Writes the end of a path, indented.
pub fn write_path(page: &mut Page, subject: &Subject, path: &[u32]) {
    let selection = &subject.selection;
    let Some(&leaf) = path.last() else { return };
    // The frames that start a thread say nothing, nor do the standard library's in between.
    let telling =
        path.iter().copied().filter(|&frame| frame == leaf || !selection.is_runtime(frame));
    let telling: Vec<_> = telling.collect();
    let hidden = if telling.len() > PATH_FRAMES { telling.len() + 1 - PATH_FRAMES } else { 0 };
    let callers = (hidden > 0).then(|| format!("… {}", plural(hidden as u64, "caller")));
    let frames = telling.iter().enumerate().skip(hidden).map(|(depth, &frame)| {
        let style = if depth + 1 == telling.len() { Style::Hot } else { Style::Plain };
        Cell::name(subject.naming.name(selection, frame))
            .place(selection.location(frame))
            .style(style)
    });
    let cells = callers.map(|text| Cell::name(text).style(Style::Dim)).into_iter().chain(frames);
    page.rows(cells.map(|cell| vec![cell.indent("  ".into())]).collect());
}
