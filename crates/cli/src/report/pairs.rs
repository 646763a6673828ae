//! The view of who waited for whom.

use lockprof_analysis::Measure;
use lockprof_analysis::causes::{self, Pair};
use serde_json::{Value, json};

use super::causes::NOT_RECORDED;
use super::json::frame;
use super::{Threshold, sites, time_cells, time_lost, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration};

/// The pairs that reach the threshold, and the rest.
fn listed(subject: &Subject, threshold: Threshold) -> (Vec<Pair>, Vec<Pair>) {
    let mut pairs =
        if subject.has_pairs() { causes::pairs(&subject.selection) } else { Vec::new() };
    let smallest = threshold.of(pairs.iter().map(|pair| pair.wait).sum());
    let rest = pairs.split_off(pairs.partition_point(|pair| pair.wait >= smallest));
    (pairs, rest)
}

pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    if !subject.has_pairs() {
        return write_heading(page, subject, NOT_RECORDED);
    }
    let (total, (pairs, rest)) =
        (subject.selection.total(Measure::Blame), listed(subject, threshold));
    write_heading(page, subject, &time_lost(subject, total));
    let row = |pair: &Pair| {
        let [time, share] = time_cells(subject, pair.wait);
        let time =
            if pair.is_observed { time } else { Cell::number(format!("~{}", duration(pair.wait))) };
        let lock = Cell::name(&subject.selection.profile.locks[pair.holder.lock as usize].name);
        vec![
            time,
            share,
            sites::cell(subject, &pair.holder),
            sites::cell(subject, &pair.waiter),
            lock,
        ]
    };
    let mut rows = Vec::from_iter(pairs.iter().map(row));
    let sum = |pairs: &[Pair]| pairs.iter().map(|pair| pair.wait).sum::<u64>();
    if !rest.is_empty() {
        let more = Cell::name(format!("… {} more", count(rest.len() as u64))).style(Style::Dim);
        rows.push(time_cells(subject, sum(&rest)).into_iter().chain([more]).collect());
    }
    if !rows.is_empty() {
        page.end_line();
        page.table(&["wait", subject.whole_name(), "holder", "waiter", "lock"], rows);
    }
    if pairs.iter().any(|pair| !pair.is_observed) {
        let note = "~ marks a holder whose holds were too short to match with waiters. Its blame is divided as the \
            lock's waiting is.";
        page.sentence(note, Style::Dim);
    }
    if let ns @ 1.. = total.saturating_sub(sum(&pairs) + sum(&rest)) {
        page.sentence(
            &format!("{} of hand-off and unattributed waiting has no holder.", duration(ns)),
            Style::Dim,
        );
    }
}

pub fn json(subject: &Subject, threshold: Threshold) -> Value {
    let pair = |pair: &Pair| {
        json!({
            "lock": subject.selection.profile.locks[pair.holder.lock as usize].name,
            "holder": frame(subject, pair.holder.frame),
            "waiter": frame(subject, pair.waiter.frame),
            "wait_ns": pair.wait,
            "observed": pair.is_observed,
        })
    };
    let pairs = Value::from_iter(listed(subject, threshold).0.iter().map(pair));
    json!({ "pairs": pairs, "note": (!subject.has_pairs()).then_some(NOT_RECORDED) })
}
