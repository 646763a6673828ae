//! What tuning found, in words and tables.

use lockprof_sync::approx::{SETTING_VARIABLE, Setting};
use lockprof_tune::{Confirmed, Failure, Findings, Point, Search, Section, variable_value};

use super::lines;
use crate::report::speedup::times;
use crate::text::{Cell, Page, Style, count, duration, percent, plural, shell_words};

pub fn nanoseconds(seconds: f64) -> u64 {
    (seconds * 1e9) as u64
}

/// The shell's variable assignment that runs a program with `setting`.
pub fn assignment(setting: &Setting) -> String {
    format!("{SETTING_VARIABLE}={}", shell_words(&[variable_value(setting)]))
}

/// The accuracy of the worst run and, if that differs, of the best.
fn spread(worst: f64, best: f64) -> String {
    match [worst, best].map(percent) {
        [worst, best] if worst == best => worst,
        [worst, best] => format!("{worst} to {best}"),
    }
}

/// The result in one sentence.
pub fn answer(findings: &Findings) -> String {
    let floor = percent(findings.search.floor);
    let interval =
        |[low, _, high]: [f64; 3]| format!("95% confidence interval {low:.2}x to {high:.2}x");
    match &findings.confirmed {
        Some(one @ Confirmed { setting, speedup, .. }) if one.beats_noise() => format!(
            "{setting} is {:.2}x as fast ({}), at {} accuracy or better.",
            speedup[1],
            interval(*speedup),
            percent(one.worst_accuracy)
        ),
        Some(Confirmed { setting, speedup, .. }) => format!(
            "Nothing beats noise: the best setting, {setting}, was {:.2}x as fast on fresh runs ({}).",
            speedup[1],
            interval(*speedup)
        ),
        None if !findings.is_complete => {
            "The budget ran out before any setting was confirmed.".into()
        }
        None if !findings.search.sections.iter().any(Section::is_candidate) => {
            "No section survives skipping.".into()
        }
        None => format!("No setting was confirmed to keep {floor} accuracy."),
    }
}

/// Reasons to doubt the answer.
pub fn warnings(findings: &Findings) -> Vec<String> {
    let insensitive = "Every setting scored 100%, however much it skipped. Check that the score sees \
        the program's result: --result names a file, and --score another way to compare.";
    let unreliable = "The program also failed with nothing skipped, so other failures may not be due to skipping.";
    let has_failed = findings.search.failures.iter().any(|failure| failure.setting.is_empty());
    let fixed = [(findings.is_score_insensitive(), insensitive), (has_failed, unreliable)];
    let varying = findings.exact.difference.as_ref().map(|difference| {
        let remedy = lines::option_for(difference)
            .map(|option| format!(" If that is a timing or the like, leave it out with {option}"));
        format!(
            "Exact runs scored as little as {} against each other: {}.{}",
            percent(findings.exact.accuracy),
            lines::describe(difference),
            remedy.unwrap_or_default()
        )
    });
    fixed
        .into_iter()
        .filter(|&(is_so, _)| is_so)
        .map(|(_, text)| text.into())
        .chain(varying)
        .collect()
}

fn write_sections(page: &mut Page, search: &Search) {
    let row = |section: &Section| {
        let others = search.sharing_lock_with(section).join(", ");
        let style = if section.is_candidate() { Style::Plain } else { Style::Warning };
        let entries = if section.entries > 0 { count(section.entries) } else { "?".into() };
        let remark = match search.highest_rate(section) {
            _ if !section.is_candidate() => String::new(),
            highest @ ..100 => format!(", up to {highest}%"),
            _ if section.is_minor => ", minor".into(),
            _ => String::new(),
        };
        vec![
            Cell::name(&section.name),
            Cell::number(entries),
            Cell::number(section.predicted.map(times).unwrap_or_default()),
            Cell::name(format!("{}{remark}", section.verdict.name())).style(style),
            Cell::name(others),
        ]
    };
    let omitted =
        if search.sections.iter().any(|one| one.predicted.is_some()) { &[][..] } else { &[2] };
    let headings = ["section", "entries", "predicted", "candidate", "shares its lock with"];
    page.end_line();
    page.table_without(omitted, &headings, search.sections.iter().map(row).collect());
}

fn write_failure(page: &mut Page, Failure { setting, reason, command, .. }: &Failure) {
    let setting = if setting.is_empty() { "nothing skipped" } else { setting };
    page.sentence(
        &format!("With {setting}, the program {reason}. To repeat that:"),
        Style::Warning,
    );
    page.command(command);
}

pub fn write(page: &mut Page, findings: &Findings, command: &[String]) {
    let Findings { search, exact, .. } = findings;
    page.sentence(&answer(findings), Style::Bold);
    let circumstances = format!(
        "({} exact, {}, floor {})",
        duration(nanoseconds(exact.seconds)),
        plural(findings.runs as u64, "run"),
        percent(search.floor)
    );
    let command = shell_words(command);
    page.rows(vec![
        [Cell::name(&command), Cell::number(circumstances)]
            .map(|cell| cell.style(Style::Dim))
            .into(),
    ]);
    warnings(findings).iter().for_each(|warning| page.sentence(warning, Style::Warning));
    write_sections(page, search);
    let row = |point: &&Point| {
        let style = if search.is_acceptable(point) { Style::Plain } else { Style::Dim };
        let figures = [
            format!("{:.2}x", point.speedup()),
            spread(point.accuracy(), point.best_accuracy()),
            point.skipped().map(percent).unwrap_or_default(),
        ];
        let remark = (point.accuracy() < search.floor).then_some("below the floor");
        let cells = figures
            .map(Cell::number)
            .into_iter()
            .chain([Cell::name(point.setting.to_string()).place(remark)]);
        cells.map(|cell| cell.style(style)).collect()
    };
    let rows: Vec<_> = findings.highlights().iter().map(row).collect();
    if !rows.is_empty() {
        page.end_line();
        page.table(
            &["speed", "accuracy", "skipped", "the best of each kind in the search, unconfirmed"],
            rows,
        );
    }
    if !search.failures.is_empty() {
        page.end_line();
    }
    search.failures.iter().for_each(|failure| write_failure(page, failure));
    if !findings.is_complete {
        page.sentence(
            "The budget ran out, so the search is unfinished. The same command resumes it.",
            Style::Warning,
        );
    }
    if let Some(best) = findings.best() {
        let [exact, tuned] = best.seconds.map(nanoseconds).map(duration);
        page.end_line();
        let (pairs, accuracy) = (best.pairs, spread(best.worst_accuracy, best.best_accuracy));
        page.sentence(&format!("In {pairs} fresh pairs of runs it took {tuned} against {exact}, and its accuracy was {accuracy}. To use it:"), Style::Plain);
        page.command(&format!("{} {command}", assignment(&best.setting)));
    }
}
