//! The lines beneath the answer: whether it is beyond the noise, and the change in elapsed time.

use lockprof_analysis::diff::{NotRepeated, Repeats};

use super::{Change, Estimate};
use crate::report::speedup;
use crate::text::{Page, Style, count, duration};

/// How a change stands to the noise.
pub fn word(estimate: Estimate) -> &'static str {
    if estimate.is_beyond_noise() { "beyond" } else { "within" }
}

fn signed_duration(ns: f64) -> String {
    format!("{}{}", if ns < 0.0 { '-' } else { '+' }, duration(ns.abs().round() as u64))
}

fn judged(change: &Change, total: Estimate) -> String {
    let [old, new] = change.repeats.each_ref().map(|side| count(side.count() as u64));
    let interval = match change.is_of_shares {
        true => format!("{:+.1} to {:+.1} points", 100.0 * total.low, 100.0 * total.high),
        false => format!("{} to {}", signed_duration(total.low), signed_duration(total.high)),
    };
    format!(
        "That is {} the noise of {old} old and {new} new runs: the change is {interval}, at 95% confidence.",
        word(total)
    )
}

fn not_judged(change: &Change) -> String {
    let reasons = ["old", "new"].into_iter().zip(&change.repeats);
    let mut reasons = reasons.filter_map(|(age, side)| Some((age, side.why_not?)));
    match reasons.find(|&(_, why)| why != NotRepeated::OneRun) {
        Some((age, why)) => format!(
            "Noise cannot be judged, since the {age} side {why}: give each side a directory of repeated runs."
        ),
        None if change.repeats.iter().all(|side| side.why_not.is_none()) => {
            "Noise cannot be judged, since what the filters chose was not recognised in every run."
                .into()
        }
        None => "Noise cannot be judged from one run: give each side a directory of runs.".into(),
    }
}

/// `None` if a side does not say how long it ran.
fn elapsed(change: &Change) -> Option<String> {
    let [old, new] = change.repeats.each_ref().map(Repeats::mean_elapsed_ns);
    let ratio = (old > 0 && new > 0).then(|| new as f64 / old as f64)?;
    let is_mean = change.repeats.iter().any(|side| side.elapsed_ns.len() > 1);
    let noise = change.noise.as_ref().map(|noise| format!(", {} the noise", word(noise.elapsed)));
    let prediction = change.prediction().map(|predicted| {
        format!(
            " That is a speed-up of {}. Without contention, the old profile predicted {}.",
            speedup::times(1.0 / ratio),
            speedup::with_range(predicted)
        )
    });
    Some(format!(
        "Elapsed time{} went from {} to {}: {ratio:.2}x as long{}.{}",
        if is_mean { " per run" } else { "" },
        duration(old),
        duration(new),
        noise.unwrap_or_default(),
        prediction.unwrap_or_default()
    ))
}

pub fn write(page: &mut Page, change: &Change) {
    if let Some(noise) = change.noise.as_ref().filter(|_| change.difference.totals != [0; 2]) {
        page.sentence(&judged(change, noise.total), Style::Plain);
    }
    if let Some(elapsed) = elapsed(change) {
        page.sentence(&elapsed, Style::Plain);
    }
    if change.noise.is_none() {
        page.sentence(&not_judged(change), Style::Dim);
    }
}
