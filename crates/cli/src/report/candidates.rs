//! The view of candidates: sections, by the speed-up of skipping them.

use lockprof_analysis::candidates::{Advice, Candidate, Objection, RATES};
use lockprof_analysis::{runs, speedup};

use super::labels::{self, Label};
use super::speedup::times;
use super::{Threshold, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent, plural};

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

/// A candidate, with its rank from 1.
pub struct Ranked {
    pub rank: usize,
    pub label: Label,
    pub candidate: Candidate,
}

pub fn ranking(subject: &Subject) -> Vec<Ranked> {
    let all = subject.candidates();
    let labels = labels::of(subject, &all);
    let ranked = (1..).zip(labels).zip(all);
    ranked.map(|((rank, label), candidate)| Ranked { rank, label, candidate }).collect()
}

/// The candidate for the summary.
pub fn recommended(subject: &Subject) -> Option<Ranked> {
    ranking(subject).into_iter().find(|one| one.candidate.is_recommended())
}

fn listing(objections: impl Iterator<Item = Objection>) -> String {
    Vec::from_iter(objections.map(Objection::text)).join(", ")
}

/// What skipping it is worth, in a few words.
pub fn worth(candidate: &Candidate) -> String {
    match candidate.speedups {
        Some([_, half, _, all]) => format!("{} at 50%, up to {}", times(half), times(all)),
        None => format!("up to {} of effort", percent(candidate.gain)),
    }
}

/// What the ranking could not see of the `listed` candidates.
pub fn limitations(subject: &Subject, listed: &[&Ranked]) -> Vec<&'static str> {
    let profile = subject.selection.profile;
    let (sees_risks, has_skips) = (runs::all_see_risks(profile), runs::all_have_skips(profile));
    let is_agentless = runs::is_agentless(profile);
    let any = |is_so: fn(&Candidate) -> bool| listed.iter().any(|one| is_so(&one.candidate));
    let notes = [
        (
            !sees_risks,
            "This profile is from a release that did not look for risks; record again to see them.",
        ),
        (
            sees_risks && !has_skips,
            "This profile is from an earlier release: record again for speed-ups, and for the risks of allocating and of starting threads.",
        ),
        (
            has_skips && any(|one| one.speedups.is_none()),
            "No speed-up is predicted for this run, so the sections are ranked by their share of effort.",
        ),
        (
            any(|one| one.speedups.is_some()) && speedup::is_disturbed(&subject.selection),
            "Recording disturbs sections this short, so the speed-ups are rough, above all at high rates.",
        ),
        (
            is_agentless,
            "Without the agent, the time inside a section is an estimate and most of its risks are unknown.",
        ),
        (
            !is_agentless && any(|one| !one.is_seen_whole),
            "A futex lock, such as Rust's Mutex, shows only when threads sleep on it, so the time \
            inside its sections is an estimate and most of their risks are unknown. lockprof_sync's Mutex shows both.",
        ),
    ];
    notes.into_iter().filter_map(|(is_so, text)| is_so.then_some(text)).collect()
}

/// Writes the summary's lines about the first candidate to which there is no objection, if there is one.
pub fn write_first(page: &mut Page, subject: &Subject) {
    let Some(first) = recommended(subject) else { return };
    let title =
        format!("First candidate for skipping: {} (see --candidates)", worth(&first.candidate));
    page.end_line();
    page.sentence(&title, Style::Dim);
    page.rows(vec![vec![first.label.cell().indent("  ".into())]]);
}

fn answer(all: &[Ranked]) -> String {
    let is_first = |one: &&Ranked| {
        one.candidate.objections.iter().all(|&objection| objection != Objection::SmallGain)
    };
    let Some(Ranked { label, candidate, .. }) = all.iter().find(is_first) else {
        return "No section is worth skipping: none would gain 5%.".into();
    };
    let effect = match candidate.speedups {
        Some([_, half, _, all]) => format!(
            "half the time would make the program {} as fast, and always {}",
            times(half),
            times(all)
        ),
        None => format!("would save at most {} of effort", percent(candidate.gain)),
    };
    match candidate.objections.first() {
        None => format!("Skipping the section in {} {effect}.", label.name),
        Some(objection) => format!(
            "No section is recommended for skipping. The best, in {}, {}.",
            label.name,
            objection.text()
        ),
    }
}

pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    let all = ranking(subject);
    if all.is_empty() {
        let answer = match subject.selection.is_filtered() {
            true => "No section passes the filters.",
            false => "No candidates: no section was seen.",
        };
        return write_heading(page, subject, answer);
    }
    write_heading(page, subject, &answer(&all));
    let is_large = |one: &Ranked| one.candidate.gain >= threshold.0;
    let listed =
        Vec::from_iter(all.iter().filter(|one| one.rank <= ALWAYS_LISTED || is_large(one)));
    page.end_line();
    write_table(page, subject, &listed, all.len() - listed.len());

    let is_risky = |one: &Ranked| one.candidate.all_risks().next().is_some();
    let explained = listed.iter().filter(|one| one.rank == 1 || is_large(one) || is_risky(one));
    let most = if threshold.0 > 0.0 { EXPLAINED } else { usize::MAX };
    let mut safe = 0..most;
    for one in explained.filter(|one| is_risky(one) || safe.next().is_some()) {
        page.end_line();
        write_details(page, subject, one);
    }
    page.end_line();
    for note in limitations(subject, &listed) {
        page.sentence(note, Style::Dim);
    }
    page.sentence(CAVEAT, Style::Plain);
}

fn write_table(page: &mut Page, subject: &Subject, listed: &[&Ranked], more: usize) {
    let rates = RATES.map(|percent| format!("at {percent}%"));
    let others = ["gain", "waiting", "inside", "policy", "objection", "section", "lock"];
    let headings =
        Vec::from_iter(["rank"].into_iter().chain(rates.iter().map(String::as_str)).chain(others));
    let time = |ns: u64| if ns > 0 { duration(ns) } else { String::new() };
    let cells = |&&Ranked { rank, ref label, candidate: ref one }: &&Ranked| {
        let speedups = one.speedups.unwrap_or_default().map(times);
        let figures = [rank.to_string()].into_iter().chain(speedups).chain([
            percent(one.gain),
            time(one.blame + one.handoff),
            if one.is_seen_whole { time(one.work + one.blocked) } else { "?".into() },
            policy(one).0.into(),
        ]);
        let objection = one.objections.first();
        let weight =
            if objection.is_some_and(|one| one.is_risk()) { Style::Warning } else { Style::Dim };
        let objection = Cell::number(objection.map_or("", |one| one.word())).style(weight);
        let style = if rank == 1 && one.is_recommended() { Style::Hot } else { Style::Plain };
        let names = [objection, label.cell().style(style), Cell::name(subject.lock_of(one))];
        figures.map(Cell::number).chain(names).collect()
    };
    // The details repeat the columns that a narrow terminal loses.
    let has_speedups = listed[0].candidate.speedups.is_some();
    let lost: &[usize] = match (has_speedups, page.is_narrower_than(WIDE)) {
        (true, true) => &[1, 5, 6, 7, 8, 11],
        (true, false) => &[6, 7],
        (false, true) => &[1, 2, 3, 4, 8, 11],
        (false, false) => &[1, 2, 3, 4],
    };
    page.table_without(lost, &headings, listed.iter().map(cells).collect());
    if more > 0 {
        page.sentence(&format!("… {} more", count(more as u64)), Style::Dim);
    }
}

fn write_details(
    page: &mut Page,
    subject: &Subject,
    Ranked { rank, label, candidate: one }: &Ranked,
) {
    page.rows(vec![vec![label.cell().indent(format!("{rank}. ")).style(Style::Bold)]]);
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
    if let Some(speedups) = one.speedups.filter(|_| !one.objections.contains(&Objection::SmallGain))
    {
        let each = speedups
            .into_iter()
            .zip(RATES)
            .map(|(speedup, percent)| format!("{} at {percent}%", times(speedup)));
        page.sentence(
            &format!("Speed-up by skip rate: {}.", Vec::from_iter(each).join(", ")),
            Style::Plain,
        );
    }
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
    if one.all_risks().next().is_some() {
        let is_guess = !one.is_seen_whole && !one.risks.is_empty();
        let subject = if is_guess { "it, or code beside it," } else { "it" };
        page.sentence(&format!("Risks: {subject} {}.", listing(one.all_risks())), Style::Warning);
    }
    let others = listing(one.objections.iter().copied().filter(|objection| !objection.is_risk()));
    if !others.is_empty() {
        page.sentence(&format!("Not recommended: it {others}."), Style::Plain);
    }
}
