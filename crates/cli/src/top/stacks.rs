//! One lock's holders, causes and waiters, each with its stack.

use lockprof_analysis::Location;
use lockprof_analysis::causes::{self, Cause};
use lockprof_analysis::locks::{Row, Site};

use crate::input::Subject;
use crate::report;
use crate::text::fit::width;
use crate::text::{Cell, GAP, Page, Style, count, duration, percent, plural};

const HAND_OFF: &str = "[hand-off]";
const MOST_SITES: usize = 5;
const MOST_CALLERS: usize = 12;
/// A site with less than one part in this many of the lock's waiting is left out, unless it is the first.
const SMALLEST_PART: u64 = 100;

/// A line of the program, or waiting that belongs to no line.
pub struct Entry {
    ns: u64,
    is_hand_off: bool,
    time: String,
    pub share: String,
    name: Cell,
    /// Whether the name has a line of source after it, and not an address.
    has_line: bool,
    /// What the holder was doing, or what a marker means.
    note: String,
    /// Innermost first.
    callers: Vec<Cell>,
}

/// Each list has its largest entry first.
#[derive(Default)]
pub struct Stacks {
    facts: Vec<String>,
    pub holders: Vec<Entry>,
    pub causes: Vec<Entry>,
    waiters: Vec<Entry>,
}

/// Makes the entries of one lock.
struct Entries<'s, 'a> {
    subject: &'s Subject<'a>,
    row: &'s Row<'a>,
    /// Whether the times are estimates.
    is_sampled: bool,
}

impl Entries<'_, '_> {
    fn marker(&self, ns: u64, name: &str, note: String) -> Entry {
        let mark = if self.is_sampled { "~" } else { "" };
        Entry {
            ns,
            is_hand_off: name == HAND_OFF,
            time: format!("{mark}{}", duration(ns)),
            share: format!("{mark}{:.0}%", 100.0 * self.row.share(ns)),
            name: Cell::name(name),
            has_line: false,
            note,
            callers: Vec::new(),
        }
    }

    fn site(&self, site: &Site, note: String) -> Entry {
        let (subject, selection) = (self.subject, &self.subject.selection);
        let frames = selection.frames(site.context).skip(1);
        let mut callers =
            Vec::from_iter(frames.filter(|&one| !selection.is_runtime(one)).map(|one| {
                Cell::name(subject.naming.name(selection, one)).place(selection.location(one))
            }));
        if callers.len() > MOST_CALLERS + 1 {
            let more = plural(callers.drain(MOST_CALLERS..).count() as u64, "more caller");
            callers.push(Cell::name(format!("… {more}")).style(Style::Dim));
        }
        Entry {
            name: report::site_cell(subject, site),
            has_line: matches!(selection.location(site.frame), Some(Location::Line { .. })),
            callers,
            ..self.marker(site.value, "", note)
        }
    }

    fn sites(&self, sites: &[Site]) -> Vec<Entry> {
        sites.iter().take(MOST_SITES).map(|site| self.site(site, String::new())).collect()
    }

    /// A hold gets its blame when it ends, so until then only its thread is known.
    fn unattributed(&self, ns: u64) -> Entry {
        let open = self.subject.selection.profile.open_waits.iter();
        let open = open.filter(|wait| wait.lock == self.row.index);
        let (longest, all) =
            (open.clone().max_by_key(|one| one.wait_ns), open.map(|one| one.wait_ns));
        match longest.and_then(|wait| wait.holder).filter(|_| all.sum::<u64>() > ns / 2) {
            Some(thread) => {
                let note = format!("by thread {}", self.subject.thread_label(thread));
                self.marker(ns, "[still held]", note)
            }
            None => self.marker(ns, "[unattributed]", "the holder is unknown".into()),
        }
    }

    /// Adds the waiting that belongs to no line, and sorts.
    fn complete(&self, mut entries: Vec<Entry>, handoff: u64, unattributed: u64) -> Vec<Entry> {
        let free = "the lock was free, its waiters not yet running";
        entries
            .extend([self.marker(handoff, HAND_OFF, free.into()), self.unattributed(unattributed)]);
        self.largest(entries)
    }

    fn largest(&self, mut entries: Vec<Entry>) -> Vec<Entry> {
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.ns));
        let least = entries.first().map_or(0, |first| first.ns.min(self.row.wait / SMALLEST_PART));
        entries.retain(|entry| entry.ns >= least.max(1));
        entries
    }
}

impl Stacks {
    pub fn new(subject: &Subject, row: &Row) -> Self {
        let timed = Entries { subject, row, is_sampled: row.lock.is_sampled };
        let sampled = Entries { is_sampled: true, ..timed };
        let selection = &subject.selection;
        let causes = causes::lines_of_lock(selection, row.index);
        // A cause is one line, and not the section from its start to there.
        let line = |one: &Cause| Site { acquired: None, ..one.site };
        let causes = causes.iter().take(MOST_SITES);
        let causes =
            causes.map(|one| sampled.site(&line(one), report::holder_activity(subject, one)));
        let beneath = |marker| causes::beneath_of_lock(selection, marker, row.index);
        let mut causes = Vec::from_iter(causes);
        let each_other = "the holders wait for each other".into();
        causes.push(sampled.marker(beneath("[deadlock]"), "[deadlock]", each_other));
        Self {
            facts: facts(subject, row),
            holders: timed.complete(timed.sites(&row.holders), row.handoff, row.unattributed),
            causes: sampled.complete(causes, beneath(HAND_OFF), beneath("[unattributed]")),
            waiters: timed.largest(timed.sites(&row.waiters)),
        }
    }

    /// This passes over hand-off, which has no holder and is among the causes too.
    pub fn top_holder(&self) -> Option<&Entry> {
        self.holders.iter().find(|entry| !entry.is_hand_off).or(self.holders.first())
    }

    pub fn write(&self, page: &mut Page) {
        self.facts.iter().for_each(|fact| page.sentence(fact, Style::Plain));
        for (title, entries) in [
            ("Holders: where the lock was released after others had waited", &self.holders),
            ("Causes: what the holder was doing meanwhile", &self.causes),
            ("Waiters", &self.waiters),
        ] {
            if !entries.is_empty() {
                page.end_line();
                page.sentence(title, Style::Bold);
            }
            entries.iter().for_each(|entry| entry.write(page));
        }
    }
}

fn is_too_wide(page: &Page, row: &[Cell]) -> bool {
    page.is_narrower_than(row.iter().map(|cell| cell.width() + GAP).sum::<usize>() - GAP)
}

impl Entry {
    /// One line. Where room is short, a bare address is the first to go.
    pub fn write_brief(&self, page: &mut Page, label: &str) {
        let mut cells = self.cells(label, Style::Plain);
        if is_too_wide(page, &cells) && !self.has_line {
            cells[1] = self.name.clone().place(None::<&str>);
        }
        page.rows(vec![cells]);
    }

    fn cells(&self, label: &str, style: Style) -> Vec<Cell> {
        let note = (!self.note.is_empty()).then(|| Cell::code(&self.note).style(Style::Dim));
        [Cell::number(label), self.name.clone().style(style)].into_iter().chain(note).collect()
    }

    /// The note has a line of its own if it does not fit beside the name.
    fn write(&self, page: &mut Page) {
        let figures = format!("{:>9} {:>5}", self.time, self.share);
        let (blank, mut first) = (" ".repeat(width(&figures)), self.cells(&figures, Style::Hot));
        let is_split = is_too_wide(page, &first) && !self.note.is_empty();
        let below = first.pop_if(|_| is_split);
        page.rows(vec![first]);
        page.rows(below.into_iter().map(|note| vec![Cell::number(&blank), note]).collect());
        let caller = |cell: &Cell| vec![Cell::number(&blank), cell.clone().indent("← ".into())];
        page.rows(self.callers.iter().map(caller).collect());
    }
}

fn facts(subject: &Subject, row: &Row) -> Vec<String> {
    let mut parts = vec![row.lock.kind.clone()];
    if row.lock.instances > 1 {
        parts.push(plural(row.lock.instances, "instance"));
    }
    if row.has_wait_counts() {
        parts.push(format!(
            "{} of mean {}",
            plural(row.wait_count(), "wait"),
            duration(row.mean_wait())
        ));
    }
    if row.has_holds() && row.hold > 0 {
        parts.push(format!("~{} acquisitions", count(row.acquisitions)));
        parts.push(format!("held ~{}", duration(row.hold)));
    }
    if subject.is_notable(row.overhead) {
        parts.push(format!("overhead ~{} of effort", percent(subject.share(row.overhead))));
    }
    let chains = report::notable_chains(subject, Some(row.index), row.wait);
    [parts.join(", ")].into_iter().chain(chains).collect()
}
