//! How the lines that hold and wait for locks are shown.

use lockprof_analysis::Location;
use lockprof_analysis::locks::Site;

use crate::input::Subject;
use crate::text::Cell;

/// For a holder, the whole section if its start is known: `bank.c:31-40`.
pub fn place(subject: &Subject, site: &Site) -> Option<String> {
    let selection = &subject.selection;
    let released = selection.location(site.frame)?;
    let here = |&frame: &u32| selection.function(frame) == selection.function(site.frame);
    match (site.acquired.filter(here).and_then(|frame| selection.location(frame)), released) {
        (Some(start @ Location::Line { file, line }), Location::Line { file: same, line: end })
            if file == same && line < end =>
        {
            Some(format!("{start}-{end}"))
        }
        _ => Some(released.to_string()),
    }
}

pub fn cell(subject: &Subject, site: &Site) -> Cell {
    Cell::name(subject.naming.name(&subject.selection, site.frame)).place(place(subject, site))
}
