//! What tuning found, in words and tables.

use lockprof_sync::approx::{SETTING_VARIABLE, Setting};

use super::confirm::Confirmed;
use super::lab::Failure;
use super::point::{Point, Stage};
use super::screen::{Exact, Section, Verdict};
use super::search::Search;
use super::trial::whole;
use crate::arguments::Tune;
use crate::text::{Cell, Page, Style, count, duration, percent, plural, shell_words};

const COMBINATIONS_SHOWN: usize = 3;

pub struct Findings<'a> {
    pub options: &'a Tune,
    pub exact: Exact,
    pub search: Search,
    pub confirmed: Option<Confirmed>,
    pub runs: usize,
    /// False if the budget ran out.
    pub is_complete: bool,
}

pub fn nanoseconds(seconds: f64) -> u64 {
    (seconds * 1e9) as u64
}

/// The name of its policy, unless it is a combination.
pub fn family(point: &Point) -> String {
    match Vec::from_iter(point.setting.0.values())[..] {
        [policy] => policy.to_string().split(':').next().unwrap_or_default().into(),
        _ => "combination".into(),
    }
}

pub fn assignment(setting: &Setting) -> String {
    format!("{SETTING_VARIABLE}={}", shell_words(&[whole(setting)]))
}

pub fn verdict(section: &Section) -> &'static str {
    match section.verdict {
        Verdict::Complete => "complete",
        Verdict::Partial => "partial",
        Verdict::Rejected(_) => "rejected",
        Verdict::Untried => "untried",
    }
}

impl Findings<'_> {
    pub fn command(&self) -> Vec<String> {
        self.options.command.iter().map(|word| word.to_string_lossy().into()).collect()
    }

    pub fn best(&self) -> Option<&Confirmed> {
        self.confirmed.as_ref().filter(|confirmed| confirmed.beats_noise())
    }

    pub fn answer(&self) -> String {
        let floor = percent(self.search.floor);
        let interval =
            |[low, _, high]: [f64; 3]| format!("95% confidence interval {low:.2}x to {high:.2}x");
        match &self.confirmed {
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
            None if !self.is_complete => {
                "The budget ran out before any setting was confirmed.".into()
            }
            None if !self.search.sections.iter().any(Section::is_candidate) => {
                "No section survives skipping.".into()
            }
            None => format!("No setting was confirmed to keep {floor} accuracy."),
        }
    }

    /// Reasons to doubt the answer.
    pub fn warnings(&self) -> Vec<&'static str> {
        let mut measured = self.search.points.iter().filter(|point| point.is_measured());
        let is_blind = measured.clone().all(|point| point.accuracy() == 1.0)
            && measured.any(|point| point.skipped() > Some(0.5));
        let blind = "Every setting scored 100%, however much it skipped. Check that the score sees \
            the program's result: --result names a file, and --score another way to compare.";
        Vec::from_iter(is_blind.then_some(blind))
    }

    /// The fastest acceptable setting of each section under each policy, or failing that the most
    /// accurate, and the best combinations.
    fn highlights(&self) -> Vec<&Point> {
        let search = &self.search;
        let mut others: Vec<_> = search
            .points
            .iter()
            .filter(|point| point.is_measured() && point.accuracy() < search.floor)
            .collect();
        others.sort_by(|one, other| other.accuracy().total_cmp(&one.accuracy()));
        let mut shown: Vec<&Point> = Vec::new();
        for point in search.ranking().into_iter().chain(others) {
            let is_like = |other: &&&Point| {
                family(other) == family(point)
                    && (point.stage == Stage::Combination
                        || other.setting.0.keys().eq(point.setting.0.keys()))
            };
            let room = if point.stage == Stage::Combination { COMBINATIONS_SHOWN } else { 1 };
            let is_winner = self.confirmed.as_ref().is_some_and(|one| one.setting == point.setting);
            // One that skips nothing differs from the exact run by noise alone.
            if is_winner
                || shown.iter().filter(is_like).count() < room
                    && point.skipped().is_none_or(|share| share >= 0.001)
            {
                shown.push(point);
            }
        }
        shown
    }
}

fn write_sections(page: &mut Page, sections: &[Section]) {
    let row = |section: &Section| {
        let others = sections
            .iter()
            .filter(|other| other.lock == section.lock && other.name != section.name);
        let others = Vec::from_iter(others.map(|other| &*other.name)).join(", ");
        let style = if section.is_candidate() { Style::Plain } else { Style::Warning };
        let entries = if section.entries > 0 { count(section.entries) } else { "?".into() };
        vec![
            Cell::name(&section.name),
            Cell::number(entries),
            Cell::name(verdict(section)).style(style),
            Cell::name(others),
        ]
    };
    page.end_line();
    page.table(
        &["section", "entries", "candidate", "shares its lock with"],
        sections.iter().map(row).collect(),
    );
}

fn write_failure(page: &mut Page, Failure { setting, reason, command }: &Failure) {
    page.end_line();
    page.sentence(
        &format!("With {setting}, the program {reason}. To repeat that:"),
        Style::Warning,
    );
    page.command(command);
}

pub fn write(page: &mut Page, findings: &Findings) {
    let Findings { search, exact, .. } = findings;
    page.sentence(&findings.answer(), Style::Bold);
    let circumstances = format!(
        "({} exact, {}, floor {})",
        duration(nanoseconds(exact.seconds)),
        plural(findings.runs as u64, "run"),
        percent(search.floor)
    );
    let command = shell_words(&findings.command());
    page.rows(vec![
        [Cell::name(&command), Cell::number(circumstances)]
            .map(|cell| cell.style(Style::Dim))
            .into(),
    ]);
    findings.warnings().iter().for_each(|warning| page.sentence(warning, Style::Warning));
    write_sections(page, &search.sections);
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
