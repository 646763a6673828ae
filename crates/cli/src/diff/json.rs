//! The change as JSON. Released fields are permanent: add to them, never rename or remove.

use lockprof_analysis::diff::{Both, LockChange, NotRepeated, Repeats};
use serde_json::{Value, json};

use super::{Change, Estimate};
use crate::report::Threshold;
use crate::report::json::{head, joined, location};

fn figures(change: &Change, values: Both<u64>) -> Value {
    let [old, new] = [0, 1].map(|side| change.sides[side].share(values[side]));
    json!({
        "old_ns": values[0],
        "new_ns": values[1],
        "change_ns": values[1] as i64 - values[0] as i64,
        "old_share": old,
        "new_share": new,
        "status": change.difference.status(values),
    })
}

fn estimate(estimate: Option<Estimate>) -> Value {
    json!(estimate.map(|one| json!({
        "old_mean": one.means[0],
        "new_mean": one.means[1],
        "change_low": one.low,
        "change_high": one.high,
        "beyond_noise": one.is_beyond_noise(),
    })))
}

fn elapsed(change: &Change) -> Value {
    let [old, new] = change.repeats.each_ref().map(Repeats::mean_elapsed_ns);
    json!({
        "old_ns": old,
        "new_ns": new,
        "ratio": (old > 0 && new > 0).then(|| new as f64 / old as f64),
        "noise": estimate(change.noise.as_ref().map(|noise| noise.elapsed)),
    })
}

fn repeats(repeats: &Repeats) -> Value {
    let why = repeats.why_not.map(|why| match why {
        NotRepeated::OneRun => "one_run",
        NotRepeated::OneJob => "one_job",
        NotRepeated::UnevenRanks => "uneven_ranks",
        NotRepeated::DifferentCommands => "different_commands",
        _ => "added_up",
    });
    json!({ "count": repeats.count(), "why_not": why })
}

pub fn document(change: &Change, threshold: Threshold) -> Value {
    let comparison = &change.difference.comparison;
    let noise = change.noise.as_ref();
    let lock = |one: &LockChange| {
        let lock = json!({
            "name": one.lock().name,
            "old_name": one.locks[0].map(|old| &old.name),
            "kind": one.lock().kind,
            "old_wait_ns": one.waits[0],
            "new_wait_ns": one.waits[1],
            "old_contended": one.contended[0],
            "new_contended": one.contended[1],
            "noise": estimate(noise.and_then(|noise| noise.of_lock(one))),
        });
        joined(lock, figures(change, one.values))
    };
    let context = |index: usize| {
        let node = &comparison.nodes[index];
        let mut stack = Vec::from_iter(comparison.path(index).map(|at| &comparison.names[at.name]));
        stack.reverse();
        let place = change.difference.location(node);
        let name = comparison.functions(index).next().map(|(function, _)| function);
        let function = joined(json!({ "function": name }), location(place));
        joined(joined(function, json!({ "stack": stack })), figures(change, node.own))
    };
    let about = json!({ "view": "diff", "metric": change.sides[1].measure.name() });
    let body = json!({
        "old": head(change.sides[0]),
        "new": head(change.sides[1]),
        "old_repeats": repeats(&change.repeats[0]),
        "new_repeats": repeats(&change.repeats[1]),
        "noise": estimate(noise.map(|noise| noise.total)),
        "contention_noise": estimate(noise.map(|noise| noise.contention)),
        "elapsed": elapsed(change),
    "predicted_speedup": change.prediction().map(|one| one.likely),
    "predicted_speedup_range": change.prediction().map(|one| [one.low, one.high]),
        "warnings": change.warnings(),
        "locks": Value::from_iter(change.difference.locks(threshold.0).0.into_iter().map(lock)),
        "contexts": Value::from_iter(change.difference.contexts(threshold.0).0.into_iter().map(context)),
    });
    joined(joined(about, figures(change, change.difference.totals)), body)
}
