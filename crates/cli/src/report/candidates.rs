//! The view of candidates: sections, by what skipping them would gain.

use lockprof_analysis::Location;
use lockprof_analysis::candidates::{Advice, Candidate, first_notable};
use lockprof_analysis::runs;

use super::{Threshold, sites, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent, plural};

/// A candidate that would save less of the effort is not worth a place in the summary.
const SMALLEST_GAIN: f64 = 0.05;

/// How many are listed, whatever their gain, and how many without risks are explained.
const ALWAYS_LISTED: usize = 10;
const EXPLAINED: usize = 5;
/// The width from which the table has room for every column.
const WIDE: usize = 120;

pub const CAVEAT: &str = "Only a trial shows that a section is safe to skip: give it an approximate \
    lock, and run `lockprof tune`.";

/// The policy's name, and the reason for it.
pub fn policy(candidate: &Candidate) -> (&'static str, &'static str) {
    match candidate.advice() {
        Advice::RateForWork => {
            ("rate", "it causes little waiting, and only a rate skips a free lock")
        }
        Advice::RateForShortWaits => {
            ("rate", "its waits are too short to time and its queue too short to count")
        }
        Advice::Counting => {
            ("counting", "a queue builds up, and threads that find it long can pass it by")
        }
        Advice::Timed => ("timed", "few threads wait at once, but for long enough to give up"),
    }
}

pub fn cell(subject: &Subject, candidate: &Candidate) -> Cell {
    let selection = &subject.selection;
    let span = candidate.end.and_then(|end| sites::span(subject, candidate.frame, end));
    let place = span.or_else(|| Some(selection.location(candidate.frame)?.to_string()));
    Cell::name(subject.naming.name(selection, candidate.frame)).place(place)
}

fn risks(candidate: &Candidate) -> String {
    Vec::from_iter(candidate.risks.iter().map(|risk| risk.text())).join(", ")
}

/// What the ranking could not see.
pub fn limitations(subject: &Subject, candidates: &[Candidate]) -> Vec<&'static str> {
    let is_old = !runs::all_see_risks(subject.selection.profile);
    let has_futexes = candidates.iter().any(|one| !one.is_seen_whole);
    let old =
        "This profile is from a release that did not look for risks; record again to see them.";
    let futexes = "A futex lock, such as Rust's Mutex, shows only when threads sleep on it, so the time \
        inside its sections and most of their risks are unknown. lockprof_sync's Mutex shows both.";
    [(is_old, old), (has_futexes, futexes)]
        .into_iter()
        .filter_map(|(is_so, text)| is_so.then_some(text))
        .collect()
}

/// Writes the summary's lines about the first candidate, if it has much to gain, has no known risk, and is in source that
/// the reader can change.
pub fn write_first(page: &mut Page, subject: &Subject) {
    let (all, selection) = (subject.candidates(), &subject.selection);
    let is_offered = |first: &&Candidate| {
        let is_link = subject
            .chains
            .iter()
            .filter(|chain| chain.links[0].0 == first.lock)
            .map(|chain| chain.wait)
            .sum::<u64>()
            > first.blame / 2;
        let has_source = matches!(selection.location(first.frame), Some(Location::Line { .. }));
        first.gain >= SMALLEST_GAIN && first.risks.is_empty() && has_source && !is_link
    };
    let Some(first) = all.first().filter(is_offered) else { return };
    let title = format!(
        "First candidate for skipping, to save up to {} of effort (see --candidates)",
        percent(first.gain)
    );
    page.end_line();
    page.sentence(&title, Style::Dim);
    page.rows(vec![vec![cell(subject, first).indent("  ".into())]]);
}

pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    let all = subject.candidates();
    let Some(first) = all.first() else {
        let is_filtered = subject.selection.is_filtered();
        let answer = if is_filtered {
            "No section passes the filters."
        } else {
            "No candidates: no section was seen."
        };
        return write_heading(page, subject, answer);
    };
    let best = first_notable(&all).unwrap_or(first);
    let caution = match (best.risks.is_empty(), first.risks.is_empty()) {
        (true, _) => "",
        (false, true) => ", but it has risks, and no section without them has much to gain",
        (false, false) => ", but it has risks, as all do here",
    };
    let answer = format!(
        "Skipping the section in {} would save at most {} of effort{caution}.",
        subject.naming.name(&subject.selection, best.frame),
        percent(best.gain),
    );
    write_heading(page, subject, &answer);
    let is_listed =
        |&(rank, one): &(usize, &Candidate)| rank <= ALWAYS_LISTED || one.gain >= threshold.0;
    let listed: Vec<_> = (1..).zip(&all).filter(is_listed).collect();
    page.end_line();
    write_table(page, subject, &listed, all.len() - listed.len());

    let is_explained = |(rank, one): &&(usize, &Candidate)| {
        *rank == 1 || one.gain >= threshold.0 || !one.risks.is_empty()
    };
    let (safe, risky): (Vec<_>, Vec<_>) =
        listed.iter().filter(is_explained).partition(|(_, one)| one.risks.is_empty());
    let most = if threshold.0 > 0.0 { EXPLAINED } else { usize::MAX };
    for &(rank, candidate) in safe.into_iter().take(most).chain(risky) {
        page.end_line();
        write_details(page, subject, rank, candidate);
    }
    page.end_line();
    for note in limitations(subject, &all) {
        page.sentence(note, Style::Dim);
    }
    page.sentence(CAVEAT, Style::Plain);
}

fn write_table(page: &mut Page, subject: &Subject, listed: &[(usize, &Candidate)], more: usize) {
    let headings = [
        "rank",
        "gain",
        "waiting",
        "inside",
        "waiters",
        "mean wait",
        "policy",
        "risky",
        "section",
        "lock",
    ];
    let time = |ns: u64| if ns > 0 { duration(ns) } else { String::new() };
    let cells = |&(rank, one): &(usize, &Candidate)| {
        let figures = [
            rank.to_string(),
            percent(one.gain),
            time(one.blame + one.handoff),
            if one.is_seen_whole { time(one.work + one.blocked) } else { "?".into() },
            if one.mean_wait() > 0 { format!("{:.1}", one.mean_waiters()) } else { String::new() },
            time(one.mean_wait()),
            policy(one).0.into(),
        ];
        let risky =
            Cell::number(if one.risks.is_empty() { "" } else { "yes" }).style(Style::Warning);
        let style = if rank == 1 && one.risks.is_empty() { Style::Hot } else { Style::Plain };
        let names = [risky, cell(subject, one).style(style), Cell::name(subject.lock_of(one))];
        figures.map(Cell::number).into_iter().chain(names).collect()
    };
    // The details repeat the columns that a narrow terminal loses.
    let lost = if page.is_narrower_than(WIDE) { &[4, 5, 9][..] } else { &[] };
    page.table_without(lost, &headings, listed.iter().map(cells).collect());
    if more > 0 {
        page.sentence(&format!("… {} more", count(more as u64)), Style::Dim);
    }
}

fn write_details(page: &mut Page, subject: &Subject, rank: usize, one: &Candidate) {
    page.rows(vec![vec![cell(subject, one).indent(format!("{rank}. ")).style(Style::Bold)]]);
    let others = match one.other_sections {
        0 => "no other section".into(),
        others => plural(others as u64, "other section"),
    };
    let waits = match one.mean_wait() {
        0 => "No thread waited for it.".into(),
        wait => format!("Mean waiters {:.1}, mean wait {}.", one.mean_waiters(), duration(wait)),
    };
    page.sentence(
        &format!("Its lock, {}, has {others}. {waits}", subject.lock_of(one)),
        Style::Plain,
    );
    let parts = [
        (one.blame, "of blame"),
        (one.handoff, "of hand-off"),
        (one.work, "of work inside"),
        (one.blocked, "asleep inside"),
    ];
    let parts = parts
        .into_iter()
        .filter(|&(ns, _)| ns > 0)
        .map(|(ns, what)| format!("{} {what}", duration(ns)));
    if one.gain_ns() > 0 {
        page.sentence(&format!("Gain: {}.", Vec::from_iter(parts).join(", ")), Style::Plain);
    }
    let (name, reason) = policy(one);
    page.sentence(&format!("Policy: {name}, since {reason}."), Style::Plain);
    if !one.risks.is_empty() {
        let subject = if one.is_seen_whole { "it" } else { "it, or code beside it," };
        page.sentence(&format!("Risks: {subject} {}.", risks(one)), Style::Warning);
    }
}
