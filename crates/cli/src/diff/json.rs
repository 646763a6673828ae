//! The change as JSON. Released fields are permanent: add to them, never rename or remove.

use lockprof_analysis::diff::{Both, LockChange};
use serde_json::{Value, json};

use super::Change;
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

pub fn document(change: &Change, threshold: Threshold) -> Value {
    let comparison = &change.difference.comparison;
    let lock = |one: &LockChange| {
        let lock = json!({
            "name": one.lock().name,
            "old_name": one.locks[0].map(|old| &old.name),
            "kind": one.lock().kind,
            "old_wait_ns": one.waits[0],
            "new_wait_ns": one.waits[1],
            "old_contended": one.contended[0],
            "new_contended": one.contended[1],
        });
        joined(lock, figures(change, one.values))
    };
    let context = |index: usize| {
        let node = &comparison.nodes[index];
        let mut stack = Vec::from_iter(comparison.path(index).map(|at| &comparison.names[at.name]));
        stack.reverse();
        let place = change.difference.location(node);
        let function = joined(json!({ "function": comparison.names[node.name] }), location(place));
        joined(joined(function, json!({ "stack": stack })), figures(change, node.own))
    };
    let about = json!({ "view": "diff", "metric": change.sides[1].measure.name() });
    let body = json!({
        "old": head(change.sides[0]),
        "new": head(change.sides[1]),
        "warnings": change.warnings(),
        "locks": Value::from_iter(change.difference.locks(threshold.0).0.into_iter().map(lock)),
        "contexts": Value::from_iter(change.difference.contexts(threshold.0).0.into_iter().map(context)),
    });
    joined(joined(about, figures(change, change.difference.totals)), body)
}
