//! Every view as JSON. Released fields are permanent: add to them, never rename or remove.

use lockprof_analysis::candidates::{Objection, RATES};
use lockprof_analysis::locks::{self, Row, Site};
use lockprof_analysis::tree::{self, Level, Node, Shape};
use lockprof_analysis::waits::{self, Stuck};
use lockprof_analysis::{Location, Measure, advice, summary, threads};
use serde_json::{Value, json};

use super::advice::Advice;
use super::candidates::Ranked;
use super::summary::TOP;
use super::{Threshold, View, candidates};
use crate::input::Subject;

/// The fields of two objects, in order, as one object.
pub fn joined(mut first: Value, second: Value) -> Value {
    if let (Some(first), Value::Object(second)) = (first.as_object_mut(), second) {
        first.extend(second);
    }
    first
}

/// The view's name, and the fields that are its own.
pub fn body(subject: &Subject, view: View, threshold: Threshold) -> (&'static str, Value) {
    let selection = &subject.selection;
    match view {
        View::Summary => {
            let parts = [
                super::speedup::json(subject, None),
                super::causes::json(subject),
                super::time::summary_json(subject),
                super::over_time::summary_json(subject),
            ];
            ("summary", parts.into_iter().fold(summary(subject), joined))
        }
        View::Pairs => ("pairs", super::pairs::json(subject, threshold)),
        View::Time => ("time", super::time::json(subject)),
        View::Tree(shape) => {
            let smallest = threshold.of(subject.total());
            let roots = tree::build(selection, subject.measure, subject.naming, shape, smallest);
            match shape {
                Shape::TopDown => ("top-down", level(subject, "roots", &roots, shape)),
                Shape::BottomUp => ("bottom-up", level(subject, "roots", &roots, shape)),
                Shape::Flat => ("flat", level(subject, "functions", &roots, shape)),
            }
        }
        View::Locks => {
            let smallest = threshold.of(selection.total(Measure::Wait));
            let mut rows = locks::rows(selection);
            rows.retain(|row| row.wait >= smallest);
            let symptoms =
                advice::symptoms(selection, if subject.window.is_some() { &[] } else { &rows });
            let advised = rows.iter().map(|row| {
                let advice = super::advice::of(subject, row, symptoms.get(&row.index)).map(|Advice { symptom, evidence, remedy }| {
json!({ "symptom": symptom, "evidence": evidence, "remedy": remedy })
});
joined(joined(lock(subject, row), super::over_time::lock_json(subject, row)), json!({ "advice": advice }))
            });
            ("locks", json!({ "locks": Value::from_iter(advised) }))
        }
        View::Candidates => {
            let all = candidates::ranking(subject);
            let listed = Vec::from_iter(all.iter().filter(|one| one.candidate.gain >= threshold.0));
            let list = Value::from_iter(listed.iter().map(|one| candidate(subject, one)));
            let notes =
                [candidates::limitations(subject, &listed), vec![candidates::CAVEAT]].concat();
            ("candidates", json!({ "candidates": list, "notes": notes }))
        }
        View::Fairness => ("fairness", super::fairness::json(subject)),
        View::Threads => ("threads", threads(subject, threshold)),
        View::Processes => ("processes", processes(subject, threshold)),
    }
}

pub fn document(subject: &Subject, view: View, threshold: Threshold) -> Value {
    let (name, body) = body(subject, view, threshold);
    joined(joined(json!({ "view": name }), head(subject)), body)
}

/// What every view says of the profile.
pub fn head(subject: &Subject) -> Value {
    let selection = &subject.selection;
    let runs = selection.profile.runs.iter().map(|run| {
        json!({
            "command": run.command,
            "exit_status": run.exit_status,
            "duration_ns": run.duration_ns,
            "period_ns": run.period_ns,
            "incomplete": run.incomplete,
            "agentless": run.is_agentless,
            "host": Some(&run.host).filter(|host| !host.is_empty()),
            "rank": run.rank,
        })
    });
    json!({
        "metric": subject.measure.name(),
        "total_ns": subject.total(),
        "effort_ns": selection.effort.total(),
        "work_ns": selection.effort.work,
        "wait_ns": selection.effort.wait,
        "runs": Value::from_iter(runs),
        "has_timeline": selection.profile.timeline.is_some(),
        "window": subject.window.map(|window| json!({ "from_ns": window.range.start, "to_ns": window.range.end })),
        "warnings": subject.warnings(),
        "open_waits": Value::from_iter(waits::open(selection).iter().map(|one| open_wait(subject, one))),
    })
}

pub fn location(location: Option<Location>) -> Value {
    match location {
        Some(Location::Line { file, line }) => json!({ "file": file, "line": line }),
        Some(Location::Address { address, .. }) => {
            json!({ "file": null, "line": null, "address": format!("{address:#x}") })
        }
        None => json!({ "file": null, "line": null }),
    }
}

pub fn frame(subject: &Subject, frame: u32) -> Value {
    let selection = &subject.selection;
    let name = subject.naming.name(selection, frame);
    let function = json!({ "function": name, "module": selection.module(frame) });
    joined(function, location(selection.location(frame)))
}

fn site(subject: &Subject, site: &Site, metric: Measure) -> Value {
    let lock = &subject.selection.profile.locks[site.lock as usize].name;
    let figures = match metric {
        Measure::Blame => {
            let acquired = site.acquired.map(|at| frame(subject, at));
            json!({ "lock": lock, "blame_ns": site.value, "acquired": acquired })
        }
        _ => json!({ "lock": lock, "wait_ns": site.value }),
    };
    joined(frame(subject, site.frame), figures)
}

fn sites(subject: &Subject, sites: &[Site], metric: Measure) -> Value {
    sites.iter().map(|one| site(subject, one, metric)).collect()
}

fn lock(subject: &Subject, row: &Row) -> Value {
    let figures = json!({
        "name": row.lock.name,
        "kind": row.lock.kind,
        "class": format!("{:?}", row.lock.class()).to_lowercase(),
        "seen_by": row.seen_by(),
        "wait_estimated": row.lock.is_sampled,
        "instances": row.lock.instances,
        "wait_ns": row.wait,
        "handoff_ns": row.handoff,
        "handoff_no_core_ns": subject.has_causes().then_some(row.no_core.min(row.handoff)),
        "unattributed_ns": row.unattributed,
        "overhead_ns": subject.has_causes().then_some(row.overhead),
        "acquisitions": row.acquisitions,
        "acquisitions_estimated": true,
        "contended": row.contended,
        "hold_ns": row.has_holds().then_some(row.hold),
        "hold_off_cpu_ns": row.has_holds().then_some(row.hold_off_cpu),
        "mean_waiters": row.mean_waiters(),
        "mean_wait_ns": row.mean_wait(),
        "longest_wait_ns": row.longest_wait,
        "wait_histogram": row.waits,
        "holders": sites(subject, &row.holders, Measure::Blame),
        "waiters": sites(subject, &row.waiters, Measure::Wait),
    });
    joined(figures, super::speedup::json(subject, Some(row.index)))
}

fn candidate(subject: &Subject, Ranked { rank, label, candidate: one }: &Ranked) -> Value {
    let speedups = one.speedups.map(|all| {
        let each = RATES.into_iter().zip(all);
        Value::from_iter(each.map(
            |(percent, speedup)| json!({ "rate": f64::from(percent) / 100.0, "speedup": speedup }),
        ))
    });
    let (policy, reason) = candidates::policy(one);
    let figures = json!({
        "rank": rank,
        "label": label.text(),
        "speedup": one.best_speedup(),
        "speedups": speedups,
        "lock": subject.lock_of(one),
        "released": one.end.map(|end| frame(subject, end)),
        "gain": one.gain,
        "gain_ns": one.gain_ns(),
        "blame_ns": one.blame,
        "handoff_ns": one.handoff,
        "work_ns": one.is_seen_whole.then_some(one.work),
        "blocked_ns": one.is_seen_whole.then_some(one.blocked),
        "mean_waiters": one.mean_waiters(),
        "mean_wait_ns": one.mean_wait(),
        "other_sections": one.other_sections,
        "policy": policy,
        "policy_reason": reason,
        "risks": Value::from_iter(one.all_risks().map(Objection::text)),
        "objections": Value::from_iter(one.objections.iter().map(|objection| objection.text())),
        "recommended": one.is_recommended(),
    });
    joined(frame(subject, one.frame), figures)
}

fn open_wait(subject: &Subject, &Stuck { wait, is_deadlocked }: &Stuck) -> Value {
    let profile = subject.selection.profile;
    let thread = |index: u32| {
        let thread = &profile.threads[index as usize];
        json!({ "name": thread.name, "tid": thread.tid, "pid": thread.pid })
    };
    let lock = &profile.locks[wait.lock as usize];
    let stack = subject.selection.path(wait.context).into_iter().map(|one| frame(subject, one));
    json!({
        "thread": thread(wait.thread),
        "lock": lock.name,
        "kind": lock.kind,
        "wait_ns": wait.wait_ns,
        "holder": wait.holder.map(thread),
        "deadlocked": is_deadlocked,
        "stack": Value::from_iter(stack),
    })
}

fn summary(subject: &Subject) -> Value {
    let selection = &subject.selection;
    let rows = locks::rows(selection);
    let worst = rows.iter().filter(|row| row.wait > 0).take(TOP);
    let top = |measure| {
        let all = summary::top_sites(selection, measure);
        sites(subject, &all[..all.len().min(TOP)], measure)
    };
    let path = summary::hot_path(
        selection,
        subject.measure,
        &summary::top_sites(selection, subject.measure),
    );
    json!({
        "wait_share": selection.effort.share(selection.effort.wait),
        "locks": Value::from_iter(worst.map(|row| lock(subject, row))),
        "holders": top(Measure::Blame),
        "waiters": top(Measure::Wait),
        "candidate": candidates::recommended(subject).map(|first| candidate(subject, &first)),
        "hot_path": Value::from_iter(path.into_iter().map(|one| frame(subject, one))),
    })
}

fn node(subject: &Subject, node: &Node, shape: Shape) -> Value {
    let places = node.locations.iter();
    let places = places.map(|&(place, ns)| joined(location(Some(place)), json!({ "ns": ns })));
    let function = json!({ "function": node.name, "module": node.module });
    let figures = json!({
        "inclusive_ns": node.inclusive,
        "exclusive_ns": node.exclusive,
        "inclusive_share": subject.share(node.inclusive),
        "exclusive_share": subject.share(node.exclusive),
        "locations": Value::from_iter(places),
    });
    let heaviest = location(node.locations.first().map(|&(place, _)| place));
    let own = joined(joined(function, heaviest), figures);
    match shape {
        Shape::Flat => own,
        _ => joined(own, level(subject, "children", &node.children, shape)),
    }
}

fn level(subject: &Subject, key: &str, level: &Level, shape: Shape) -> Value {
    // `json!` would copy each subtree once for every level above it.
    let nodes = level.nodes.iter().map(|one| node(subject, one, shape));
    let list = Value::from_iter([(key, Value::from_iter(nodes))]);
    match level.folded_count {
        0 => list,
        count => joined(list, json!({ "folded": { "count": count, "ns": level.folded_value } })),
    }
}

fn run_and_times(row: &threads::Row) -> Value {
    json!({
        "run": row.thread.run,
        "host": row.run.map(|run| &run.host).filter(|host| !host.is_empty()),
        "rank": row.run.and_then(|run| run.rank),
        "blame_ns": row.blame,
        "wait_ns": row.wait,
        "work_ns": row.work,
        "held_ns": row.held,
        "suspect_ns": row.suspect,
        "wall_ns": row.wall,
        "cause_ns": row.cause,
        "overhead_ns": row.overhead,
    })
}

fn threads(subject: &Subject, threshold: Threshold) -> Value {
    let smallest = threshold.of(subject.total());
    let rows = threads::rows(&subject.selection, subject.measure).into_iter();
    let rows = rows.filter(|row| row.value(subject.measure) >= smallest).map(|row| {
        let thread = json!({
            "name": row.thread.name,
            "tid": row.thread.tid,
            "pid": row.thread.pid,
            "process": row.thread.process,
            "count": row.thread.count,
            "sampler": format!("{:?}", row.thread.sampler()).to_lowercase(),
        });
        joined(thread, run_and_times(&row))
    });
    json!({ "threads": Value::from_iter(rows) })
}

fn processes(subject: &Subject, threshold: Threshold) -> Value {
    let smallest = threshold.of(subject.total());
    let rows = threads::processes(&subject.selection, subject.measure).into_iter();
    let rows = rows.filter(|row| row.value(subject.measure) >= smallest).map(|row| {
        let process =
            json!({ "name": row.thread.process, "pid": row.thread.pid, "threads": row.count });
        joined(process, run_and_times(&row))
    });
    json!({ "processes": Value::from_iter(rows) })
}
