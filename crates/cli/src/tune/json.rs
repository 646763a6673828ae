//! What tuning found, as JSON.

use lockprof_tune::{Confirmed, Failure, Findings, Point, Section, Verdict};
use serde_json::{Value, json};

use super::report::{answer, assignment, nanoseconds, warnings};

fn failure(Failure { setting, reason, command, .. }: &Failure) -> Value {
    json!({ "setting": setting, "reason": reason, "command": command })
}

pub fn render(findings: &Findings, command: &[String]) -> Value {
    let search = &findings.search;
    let section = |section: &Section| {
        let best = search.best_of(section);
        json!({
            "name": section.name,
            "entries": section.entries,
            "shares_lock_with": search.sharing_lock_with(section),
            "verdict": section.verdict.name(),
            "predicted_speedup": section.predicted,
            "minor": section.is_minor,
            "highest_rate": section.is_candidate().then(|| f64::from(search.highest_rate(section)) / 100.0),
            "failure": if let Verdict::Rejected(why) = &section.verdict { failure(why) } else { Value::Null },
            "gainful_rates": search.gainful_rates.get(&section.name).map(|range| [range.start(), range.end()].map(|&end| f64::from(end) / 100.0)),
            "best": best.map(|point| json!({ "setting": point.setting.to_string(), "speedup": point.speedup() })),
        })
    };
    let point = |point: &Point| {
        let measured = Some(point).filter(|point| point.is_measured());
        json!({
            "setting": point.setting.to_string(),
            "policy": point.policy_name(),
            "stage": point.stage.name(),
            "runs": point.speedups.len(),
            "speedup": measured.map(Point::speedup),
            "accuracy": measured.map(Point::mean_accuracy),
            "worst_accuracy": measured.map(Point::accuracy),
            "best_accuracy": measured.map(Point::best_accuracy),
            "skipped_share": point.skipped(),
            "failure": point.failure.as_ref().map(failure),
        })
    };
    let confirmed = |one: &Confirmed| {
        json!({
            "setting": one.setting.to_string(),
            "assignment": assignment(&one.setting),
            "speedup": one.speedup[1],
            "speedup_interval": [one.speedup[0], one.speedup[2]],
            "accuracy": one.accuracy,
            "worst_accuracy": one.worst_accuracy,
            "best_accuracy": one.best_accuracy,
            "exact_ns": nanoseconds(one.seconds[0]),
            "tuned_ns": nanoseconds(one.seconds[1]),
            "pairs": one.pairs,
        })
    };
    let tried = search.points.iter().filter(|point| point.is_measured() || point.failure.is_some());
    json!({
        "answer": answer(findings),
        "warnings": warnings(findings),
        "command": command,
        "floor": search.floor,
        "complete": findings.is_complete,
        "runs": findings.runs,
        "exact_ns": nanoseconds(findings.exact.seconds),
        "exact_accuracy": findings.exact.accuracy,
        "exact_difference": findings.exact.difference.as_ref().map(|one| json!({ "line": one.line, "texts": one.texts })),
        "failures": Value::from_iter(search.failures.iter().map(failure)),
        "best": findings.best().map(confirmed),
        "finalist": findings.confirmed.as_ref().map(confirmed),
        "sections": Value::from_iter(search.sections.iter().map(section)),
        "settings": Value::from_iter(tried.map(point)),
    })
}
