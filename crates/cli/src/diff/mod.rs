//! `lockprof diff`: did the change work?

mod flamegraph;
mod json;
mod table;

use std::path::Path;
use std::slice::from_ref;

use anyhow::{Result, bail};
use lockprof_analysis::diff::{Both, Comparison, LockChange, UNNAMED, share_chosen_locks};

use crate::arguments::Diff;
use crate::input::{self, Subject, no_match};
use crate::report::Threshold;
use crate::text::{json_line, percent, plural, print};
use crate::{export, gate};

pub struct Change<'a> {
    sides: Both<&'a Subject<'a>>,
    paths: Both<&'a Path>,
    comparison: Comparison<'a>,
    /// What each side's times are multiplied by to compare them.
    scales: Both<f64>,
    is_of_shares: bool,
}

/// Returns the exit status.
pub fn run(options: &Diff) -> Result<u8> {
    let picture = options.flamegraph.as_deref();
    let prints_picture = picture == Some(Path::new("-"));
    if prints_picture && options.json {
        bail!("--json and --flamegraph - both want standard output; give --flamegraph a file");
    }
    let old = input::load(from_ref(&options.old), &options.query)?;
    let new = input::load(from_ref(&options.new), &options.query)?;
    let files = [&old.files[..], &new.files[..]].concat();
    // What a fix removed is still a fair thing to ask about.
    let [mut old, mut new] =
        [&old, &new].map(|one| Subject::even_if_unmatched(one, &options.query));
    share_chosen_locks(&mut old.selection, &mut new.selection);
    let mut unmatched = old.selection.unmatched().iter();
    if let Some(error) = unmatched.find(|error| new.selection.unmatched().contains(error)) {
        return Err(no_match(error));
    }
    let efforts = [&old, &new].map(|side| side.selection.effort.total().max(1) as f64);
    let change = Change {
        sides: [&old, &new],
        paths: [&options.old, &options.new],
        comparison: Comparison::new([&old.selection, &new.selection], new.measure, new.naming),
        scales: [if options.shares { efforts[1] / efforts[0] } else { 1.0 }, 1.0],
        is_of_shares: options.shares,
    };

    if let Some(path) = picture {
        let svg = flamegraph::render(&change)?;
        export::deliver(svg.as_bytes(), Some(path).filter(|_| !prints_picture), &files)?;
    }
    let threshold = Threshold::new(options.min_percent, options.json);
    if options.json {
        print(json_line(&json::document(&change, threshold)))?;
    } else if !prints_picture {
        print(table::render(&change, threshold))?;
    }
    let has_failed = gate::is_above(&new, options.fail_above)
        | gate::has_grown(&old, &new, options.fail_on_growth);
    Ok(if has_failed { gate::FAILED } else { 0 })
}

/// `new`, `gone`, `more`, `less` or `same`.
fn status([old, new]: Both<f64>) -> &'static str {
    match new.total_cmp(&old) {
        std::cmp::Ordering::Equal => "same",
        _ if old == 0.0 => "new",
        _ if new == 0.0 => "gone",
        std::cmp::Ordering::Greater => "more",
        std::cmp::Ordering::Less => "less",
    }
}

impl<'a> Change<'a> {
    fn scaled(&self, values: Both<u64>) -> Both<f64> {
        [0, 1].map(|side| values[side] as f64 * self.scales[side])
    }

    fn growth(&self, values: Both<u64>) -> f64 {
        let [old, new] = self.scaled(values);
        new - old
    }

    fn totals(&self) -> Both<u64> {
        self.sides.map(Subject::total)
    }

    /// Such as `-97.3%`, `gone` or `12.5x`.
    fn ratio(&self, values: Both<u64>) -> String {
        let [old, new] = self.scaled(values);
        match status([old, new]) {
            "more" if new >= 10.0 * old => format!("{:.0}x", new / old),
            "more" => format!("+{}", percent(new / old - 1.0)),
            "less" if new < old / 1000.0 => "-99.9%".into(),
            "less" => format!("-{}", percent(1.0 - new / old)),
            other => other.into(),
        }
    }

    /// Those of `items` that are large on either side, largest change first, and then the rest.
    fn sorted<T>(
        &self,
        items: impl Iterator<Item = T>,
        values: impl Fn(&T) -> Both<u64>,
        threshold: Threshold,
    ) -> (Vec<T>, Vec<T>) {
        let larger = |values| self.scaled(values).into_iter().fold(0.0, f64::max);
        let mut items: Vec<_> = items.filter(|item| values(item) != [0; 2]).collect();
        let smallest = threshold.0 * larger(self.totals());
        let size = |item: &T| (self.growth(values(item)).abs(), larger(values(item)));
        items.sort_by(|one, other| size(other).partial_cmp(&size(one)).expect("sizes are numbers"));
        items.into_iter().partition(|item| larger(values(item)) >= smallest)
    }

    fn locks(&self, threshold: Threshold) -> (Vec<&LockChange<'a>>, Vec<&LockChange<'a>>) {
        self.sorted(self.comparison.locks.iter(), |lock| lock.values, threshold)
    }

    /// As indexes of nodes.
    fn contexts(&self, threshold: Threshold) -> (Vec<usize>, Vec<usize>) {
        let nodes = &self.comparison.nodes;
        self.sorted(0..nodes.len(), |&index| nodes[index].own, threshold)
    }

    fn warnings(&self) -> Vec<String> {
        let own = ["old", "new"].into_iter().zip(self.sides).flat_map(|(age, side)| {
            side.warnings()
                .into_iter()
                .map(move |warning| format!("in the {age} profile, {warning}"))
        });
        let Comparison { nodes, names, .. } = &self.comparison;
        let has_unnamed =
            nodes.iter().any(|node| node.own != [0; 2] && names[node.name] == UNNAMED);
        let unnamed = format!(
            "code and locks without symbols cannot be matched across builds; such code is all {UNNAMED}"
        );
        let [old, new] = self.sides.map(|side| side.selection.profile);
        let is_rebuilt = new
            .modules
            .iter()
            .any(|one| old.modules.iter().all(|was| was.build_id != one.build_id));
        let namesakes = self.comparison.namesakes().filter(|_| is_rebuilt).map(|name| {
            format!("only their lines tell apart the rows for '{name}', so an edit there may have paired them wrongly")
        });
        let runs = [old, new].map(|side| side.runs.len() as u64);
        let uneven = (runs[0] != runs[1] && !self.is_of_shares).then(|| {
            format!(
                "these are the sums of {} and of {}; --shares allows for that",
                plural(runs[0], "run"),
                runs[1]
            )
        });
        own.chain([has_unnamed.then_some(unnamed), namesakes, uneven].into_iter().flatten())
            .collect()
    }
}
