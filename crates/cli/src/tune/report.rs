//! What tuning found, in words and tables.

use lockprof_sync::approx::{SETTING_VARIABLE, Setting};
use lockprof_tune::{
    Confirmed, Failure, Findings, Point, Search, Section, Stage, Verdict, variable_value,
};

use crate::text::{Cell, Page, Style, count, duration, percent, plural, shell_words};

pub fn nanoseconds(seconds: f64) -> u64 {
    (seconds * 1e9) as u64
}

/// The shell's variable assignment that runs a program with `setting`.
pub fn assignment(setting: &Setting) -> String {
    format!("{SETTING_VARIABLE}={}", shell_words(&[variable_value(setting)]))
}

/// The result in one sentence.
pub fn answer(findings: &Findings) -> String {
    let floor = percent(findings.search.floor);
    let interval =
        |[low, _, high]: [f64; 3]| format!("95% confidence interval {low:.2}x to {high:.2}x");
    match &findings.confirmed {
        Some(one @ Confirmed { setting, speedup, .. }) if one.beats_noise() => format!(
            "{setting} is {:.2}x as fast ({}), at {} accuracy.",
            speedup[1],
            interval(*speedup),
            percent(one.accuracy)
        ),
        Some(Confirmed { setting, speedup, .. }) => format!(
            "Nothing beats noise: the fastest setting, {setting}, was {:.2}x as fast on fresh runs ({}).",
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
pub fn warnings(findings: &Findings) -> Vec<&'static str> {
    let warning = "Every setting scored 100%, however much it skipped. Check that the score sees \
        the program's result: --result names a file, and --score another way to compare.";
    Vec::from_iter(findings.is_score_insensitive().then_some(warning))
}

fn write_sections(page: &mut Page, search: &Search) {
    let row = |section: &Section| {
        let others = search.sharing_lock_with(section).join(", ");
        let style = if section.is_candidate() { Style::Plain } else { Style::Warning };
        let entries = if section.entries > 0 { count(section.entries) } else { "?".into() };
        vec![
            Cell::name(&section.name),
            Cell::number(entries),
            Cell::name(section.verdict.name()).style(style),
            Cell::name(others),
        ]
    };
    page.end_line();
    page.table(
        &["section", "entries", "candidate", "shares its lock with"],
        search.sections.iter().map(row).collect(),
    );
}

fn write_failure(page: &mut Page, Failure { setting, reason, command, .. }: &Failure) {
    page.end_line();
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
    for section in &search.sections {
        if let Verdict::Rejected(failure) = &section.verdict {
            write_failure(page, failure);
        }
    }
    let combinations = search.points.iter().filter(|point| point.stage == Stage::Combination);
    combinations
        .filter_map(|point| point.failure.as_ref())
        .for_each(|failure| write_failure(page, failure));

    let row = |point: &&Point| {
        let style = if search.is_acceptable(point) { Style::Plain } else { Style::Dim };
        let figures = [
            format!("{:.2}x", point.speedup()),
            percent(point.accuracy()),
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
    if exact.accuracy < 0.995 {
        page.sentence(
            &format!(
                "Exact runs scored as little as {} against each other.",
                percent(exact.accuracy)
            ),
            Style::Dim,
        );
    }
    if !findings.is_complete {
        page.sentence(
            "The budget ran out, so the search is unfinished. The same command resumes it.",
            Style::Warning,
        );
    }
    if let Some(best) = findings.best() {
        let [exact, tuned] = best.seconds.map(nanoseconds).map(duration);
        page.end_line();
        let (pairs, worst) = (best.pairs, percent(best.worst_accuracy));
        page.sentence(&format!("In {pairs} fresh pairs of runs it took {tuned} against {exact}, and its worst accuracy was {worst}. To use it:"), Style::Plain);
        page.command(&format!("{} {command}", assignment(&best.setting)));
    }
}
