//! `lockprof diff`: did the change work?

mod flamegraph;
mod json;
mod noise;
mod table;
mod verdict;

use std::path::Path;
use std::slice::from_ref;

use anyhow::{Result, bail};
use lockprof_analysis::diff::{Both, Difference, Repeats, UNNAMED, share_chosen_locks};

pub use noise::Estimate;

use crate::arguments::Diff;
use crate::input::{self, Subject, no_match};
use crate::report::Threshold;
use crate::text::{json_line, percent, plural, print};
use crate::{export, gate};
use noise::Noise;

pub struct Change<'a> {
    sides: Both<&'a Subject<'a>>,
    paths: Both<&'a Path>,
    difference: Difference<'a>,
    /// Whether shares of effort are compared, and not times.
    is_of_shares: bool,
    repeats: Both<Repeats>,
    /// `None` unless both sides are repeated runs.
    noise: Option<Noise>,
    /// Whether times are shown as means per run, and not as sums.
    is_per_run: bool,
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
    input::check_overrides(&[&old, &new])?;
    // A filter need match only one side, since the user may ask about something that a fix removed.
    let files_of_sides = [&old.files[..], &new.files[..]];
    let [mut old, mut new] =
        [&old, &new].map(|one| Subject::even_if_unmatched(one, &options.query));
    share_chosen_locks(&mut old.selection, &mut new.selection);
    let mut unmatched = old.selection.unmatched().iter();
    if let Some(error) = unmatched.find(|error| new.selection.unmatched().contains(error)) {
        return Err(no_match(error));
    }
    let sides = [&old.selection, &new.selection];
    let difference = Difference::new(sides, new.measure, new.naming, options.shares);
    let repeats = [0, 1].map(|side| Repeats::of(sides[side].profile, files_of_sides[side].len()));
    let noise =
        Noise::measure([&old, &new], files_of_sides, &repeats, &difference, options.shares)?;
    let mut change = Change {
        sides: [&old, &new],
        paths: [&options.old, &options.new],
        difference,
        is_of_shares: options.shares,
        repeats,
        noise,
        is_per_run: false,
    };

    if let Some(path) = picture {
        let svg = flamegraph::render(&change)?;
        let files = files_of_sides.concat();
        export::deliver(svg.as_bytes(), Some(path).filter(|_| !prints_picture), &files)?;
    }
    let threshold = Threshold::new(options.min_percent, options.json);
    if options.json {
        print(json_line(&json::document(&change, threshold)))?;
    } else if !prints_picture {
        change.show_per_run();
        print(table::render(&change, threshold))?;
    }
    let per_run = change.noise.as_ref().map(|noise| noise.contention);
    let has_failed = gate::is_above(&new, options.fail_above)
        | gate::has_grown(&old, &new, options.fail_on_growth, per_run);
    Ok(if has_failed { gate::FAILED } else { 0 })
}

impl Change<'_> {
    /// What the old profile predicted for the one lock that the filters choose, or else for all.
    fn prediction(&self) -> Option<lockprof_analysis::speedup::Speedup> {
        let old = self.sides[0];
        let chosen = lockprof_analysis::locks::rows_without_sites(&old.selection);
        let lock = match &chosen[..] {
            [only] if !old.query.lock.is_empty() => Some(only.index),
            _ => None,
        };
        old.speedups.of(lock).ok()
    }

    /// Turns sums into means, if both sides are repeated runs.
    fn show_per_run(&mut self) {
        self.is_per_run = self.noise.is_some();
        if self.is_per_run && !self.is_of_shares {
            self.difference.scale_per_run(self.repeats.each_ref().map(Repeats::count));
        }
    }

    /// Sums of time, as they are shown.
    fn times(&self, values: Both<u64>) -> Both<u64> {
        let runs = |side: usize| if self.is_per_run { self.repeats[side].count() } else { 1 };
        [0, 1].map(|side| values[side] / runs(side) as u64)
    }

    /// Such as `-97.3%`, `gone` or `12.5x`.
    fn ratio(&self, values: Both<u64>) -> String {
        let [old, new] = self.difference.scaled(values);
        match self.difference.status(values) {
            "more" if new >= 10.0 * old => format!("{:.0}x", new / old),
            "more" => format!("+{}", percent(new / old - 1.0)),
            "less" if new < old / 1000.0 => "-99.9%".into(),
            "less" => format!("-{}", percent(1.0 - new / old)),
            other => other.into(),
        }
    }

    fn warnings(&self) -> Vec<String> {
        let own = ["old", "new"].into_iter().zip(self.sides).flat_map(|(age, side)| {
            side.warnings()
                .into_iter()
                .map(move |warning| format!("in the {age} profile, {warning}"))
        });
        let unnamed = format!(
            "code and locks without symbols cannot be matched across builds; such code is all {UNNAMED}"
        );
        let [old, new] = self.sides.map(|side| side.selection.profile);
        let namesakes = self.difference.ambiguous_name().map(|name| {
            format!("only their lines tell apart the rows for '{name}', so an edit there may have paired them wrongly")
        });
        let runs = [old, new].map(|side| side.runs.len() as u64);
        let uneven = (runs[0] != runs[1] && !self.is_of_shares && !self.is_per_run).then(|| {
            format!(
                "these are the sums of {} and of {}; --shares allows for that",
                plural(runs[0], "run"),
                runs[1]
            )
        });
        own.chain(
            [self.difference.has_unnamed_code().then_some(unnamed), namesakes, uneven]
                .into_iter()
                .flatten(),
        )
        .collect()
    }
}
