//! The change as text: the answer, then the locks and the contexts that moved.

use lockprof_analysis::diff::{Both, LockChange, distinguishing_depths};
use lockprof_analysis::stacks::Numbering;
use lockprof_analysis::{Location, Measure};

use super::{Change, verdict};
use crate::report::Threshold;
use crate::text::{Cell, Page, Style, count, duration, percent};

pub fn answer(change: &Change) -> String {
    let (new, totals) = (change.sides[1], change.difference.totals);
    let what = match new.measure {
        Measure::Overhead => "Lock overhead",
        Measure::Blame | Measure::Cause | Measure::Wait => {
            new.kind_of_waiting().rsplit_once(' ').map_or("", |(noun, _)| noun)
        }
        Measure::Held => "Work inside critical sections",
        Measure::Suspect => "Waiting that had suspects",
        Measure::Work => "Work",
        Measure::Wall => "Wall time",
    };
    let what = format!("{what}{}", if change.is_per_run { " per run" } else { "" });
    let [from, to] = [0, 1].map(|side| {
        format!(
            "{} ({} of {})",
            duration(change.times(totals)[side]),
            percent(change.sides[side].share(totals[side])),
            new.whole_name()
        )
    });
    let ratio = change.ratio(totals);
    let by = format!("{}{}", if change.is_of_shares { "as a share, " } else { "" }, ratio);
    match change.difference.status(totals) {
        "same" if totals == [0; 2] => format!("No change. {}", new.why_empty()),
        "same" => format!("{what} is unchanged, at {to}."),
        "gone" => format!("{what} is gone. It was {from}."),
        "new" => format!("{what} is new: {to}."),
        "less" => format!("{what} fell from {from} to {to}: {by}."),
        _ => format!("{what} rose from {from} to {to}: {by}."),
    }
}

fn figures(change: &Change, values: Both<u64>) -> Vec<Cell> {
    let share = |side: usize| change.sides[side].share(values[side]);
    let times = change.times(values);
    let [old, new] = [0, 1].map(|side| match values[side] {
        0 => String::new(),
        _ if change.is_of_shares => percent(share(side)),
        _ => duration(times[side]),
    });
    let growth = change.difference.growth(values);
    let difference = match (change.is_of_shares, times[1].abs_diff(times[0])) {
        (true, _) => format!("{:+.1}", 100.0 * (share(1) - share(0))),
        (false, 0) => String::new(),
        (false, ns) => format!("{}{}", if growth > 0.0 { '+' } else { '-' }, duration(ns)),
    };
    let style = match growth {
        0.0 => Style::Plain,
        ..0.0 => Style::Good,
        _ => Style::Hot,
    };
    let changes = [difference, change.ratio(values)].map(|text| Cell::number(text).style(style));
    [old, new].map(Cell::number).into_iter().chain(changes).collect()
}

fn folded(change: &Change, rest: &[Both<u64>]) -> Option<Vec<Cell>> {
    let sums = [0, 1].map(|side| rest.iter().map(|values| values[side]).sum());
    let name = Cell::name(format!("… {} more", count(rest.len() as u64))).style(Style::Dim);
    (!rest.is_empty()).then(|| [figures(change, sums), vec![name]].concat())
}

fn write_locks(page: &mut Page, change: &Change, threshold: Threshold) {
    let (listed, rest) = change.difference.locks(threshold.0);
    let row = |one: &&LockChange| {
        let lock = one.lock();
        let was = one.locks[0].map(|old| match (old.name == lock.name, old.kind == lock.kind) {
            (true, true) => String::new(),
            (true, false) => format!("was a {}", old.kind),
            (false, _) => format!("was {}", old.name),
        });
        let name =
            Cell::name(&lock.name).place(was.filter(|text| !text.is_empty())).optional_place(true);
        let noise = change.noise.as_ref().and_then(|noise| noise.of_lock(one));
        let noise = noise.map(|noise| Cell::name(verdict::word(noise)).style(Style::Dim));
        [figures(change, one.values), vec![name], Vec::from_iter(noise)].concat()
    };
    let rest = Vec::from_iter(rest.iter().map(|one| one.values));
    let rows: Vec<_> = listed.iter().map(row).chain(folded(change, &rest)).collect();
    if !rows.is_empty() {
        let is_of_work = change.sides[1].measure == Measure::Work;
        page.end_line();
        let lock = if is_of_work { "waiting for lock" } else { "lock" };
        let mut headings = vec!["old", "new", "change", "", lock];
        headings.extend(change.noise.is_some().then_some("noise"));
        page.table(&headings, rows);
    }
}

fn write_contexts(page: &mut Page, change: &Change, threshold: Threshold) {
    let (comparison, (listed, rest)) =
        (&change.difference.comparison, change.difference.contexts(threshold.0));
    let mut names = Numbering::default();
    let path = |&index: &usize| {
        Vec::from_iter(comparison.functions(index).map(|(function, in_loop)| {
            names.of(in_loop.map_or(function.into(), |name| format!("{function}, {name}")))
        }))
    };
    let paths = Vec::from_iter(listed.iter().map(path));
    let rows = listed.iter().zip(&paths).zip(distinguishing_depths(&paths)).map(
        |((&index, path), depth)| {
            let node = &comparison.nodes[index];
            let name = |depth: usize| path.get(depth).map(|&name| &*names.items[name]);
            let frame = change.difference.heaviest_frame(node);
            let place = change
                .difference
                .location(node)
                .filter(|at| matches!(at, Location::Line { .. }) && !change.sides[1].naming.lines);
            let (leaf, caller) = (name(0).unwrap_or_default(), name(1).unwrap_or_default());
            let cells = match name(depth).filter(|_| depth > 1) {
                _ if caller.starts_with('[')
                    && frame.is_some_and(|(side, at)| side.module(at).is_none()) =>
                {
                    vec![Cell::name(caller).place(Some(leaf))]
                }
                outer => {
                    let gap = if depth > 2 { " … " } else { " " };
                    let outer = outer.map(|outer| format!("{gap}← {outer}")).unwrap_or_default();
                    let callers = Cell::name(format!("{caller}{outer}")).style(Style::Dim);
                    vec![Cell::name(leaf).place(place), callers]
                }
            };
            [figures(change, node.own), cells].concat()
        },
    );
    let rest = Vec::from_iter(rest.iter().map(|&index| comparison.nodes[index].own));
    let rows: Vec<_> = rows.chain(folded(change, &rest)).collect();
    if !rows.is_empty() {
        let role = match change.sides[1].measure {
            Measure::Blame => "holder",
            Measure::Wait => "waiter",
            _ => "function",
        };
        page.end_line();
        page.table(&["old", "new", "change", "", role, "called from"], rows);
    }
}

pub fn render(change: &Change, threshold: Threshold) -> String {
    let mut page = Page::for_stdout();
    page.sentence(&answer(change), Style::Bold);
    verdict::write(&mut page, change);
    let runs = ["old", "new"].into_iter().zip(change.paths).zip(change.sides).map(
        |((age, path), side)| {
            let name = Cell::name(format!("{age}  {}", path.display()));
            let cells = [
                name,
                Cell::name(side.command()),
                Cell::number(format!("({})", side.circumstances())),
            ];
            cells.map(|cell| cell.style(Style::Dim)).to_vec()
        },
    );
    page.rows(runs.collect());
    if let Some(filters) = change.sides[1].filters() {
        page.sentence(&format!("Only {filters}"), Style::Dim);
    }
    write_locks(&mut page, change, threshold);
    write_contexts(&mut page, change, threshold);
    for warning in change.warnings() {
        page.sentence(&format!("warning: {warning}"), Style::Warning);
    }
    page.into_text()
}
