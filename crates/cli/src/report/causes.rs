//! How causes, chains and hand-off are shown.

use lockprof_analysis::Measure;
use lockprof_analysis::causes::{self, Activity, Cause, Chain};
use lockprof_analysis::locks::{Row, Site};
use serde_json::{Value, json};

use super::json::{frame, joined};
use super::summary::TOP;
use super::{sites, time_cells};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent};

pub const NOT_RECORDED: &str = "This profile is from an earlier release, which did not record causes, overhead, pairs or loops.";
/// A chain is shown if it has this share of the waiting.
const NOTABLE_CHAIN: f64 = 0.1;
/// A lock's hand-off is explained if it is this share of the waiting.
const NOTABLE_HAND_OFF: f64 = 0.25;
/// The causes that are in no line, and what they mean.
const MARKERS: [(&str, &str); 3] = [
    ("[hand-off]", "the lock was free, its waiters not yet running"),
    ("[unattributed]", "the holder is unknown"),
    ("[deadlock]", "the holders wait for each other"),
];

pub fn doing(subject: &Subject, cause: &Cause) -> String {
    let callee = cause.callee.map(|frame| subject.naming.name(&subject.selection, frame));
    match (cause.activity, callee) {
        (Activity::Asleep("sleep"), _) => "asleep".into(),
        (Activity::Asleep(call), _) => format!("in {call}"),
        (Activity::Waiting, _) => "waiting on a condition".into(),
        (Activity::Runnable, _) => "waiting for a core".into(),
        (Activity::Unsampled, _) => "somewhere in its section".into(),
        (_, Some(callee)) if !callee.contains("+0x") => format!("running {callee}"),
        _ => "running".into(),
    }
}

fn lock_name<'a>(subject: &Subject<'a>, lock: u32) -> &'a str {
    &subject.selection.profile.locks[lock as usize].name
}

/// The table of the largest causes.
pub fn write_table(page: &mut Page, subject: &Subject, all: &[Cause], most: usize) {
    let total = subject.selection.total(Measure::Cause);
    let lines = all.iter().enumerate().map(|(rank, cause)| {
        let name = Cell::name(subject.naming.name(&subject.selection, cause.site.frame));
        let name = name.place(subject.selection.location(cause.site.frame));
        let style = if rank == 0 { Style::Hot } else { Style::Plain };
        (cause.site.value, [name.style(style), Cell::name(doing(subject, cause))])
    });
    let mut rows = Vec::from_iter(lines.take(most).take_while(|(ns, _)| *ns > total / 25));
    let heading = match all.len() {
        lines if lines > rows.len() && rows.len() == most => {
            format!("line (worst {most} of {})", count(lines as u64))
        }
        _ => "line".into(),
    };
    for (marker, meaning) in MARKERS {
        let ns = causes::beneath(&subject.selection, marker);
        rows.extend(
            (ns > total / 20)
                .then(|| (ns, [Cell::name(marker), Cell::name(meaning).style(Style::Dim)])),
        );
    }
    rows.sort_by_key(|&(ns, _)| std::cmp::Reverse(ns));
    let rows = rows
        .into_iter()
        .map(|(ns, cells)| time_cells(subject, ns).into_iter().chain(cells).collect());
    page.end_line();
    page.table(&["cause", "effort", &heading, "meanwhile, the holder was"], rows.collect());
}

/// Each lock of the chain, with its holder's frame if it had one.
fn holders(chain: &Chain) -> impl Iterator<Item = (u32, Option<u32>)> {
    let links = chain.links.iter().map(|&(lock, frame)| (lock, Some(frame)));
    links.chain([(chain.last_lock, chain.cause.map(|cause| cause.site.frame))])
}

/// Such as `a, held by f (x.c:3), which waits for b, held by g (x.c:9)`.
fn describe_chain(subject: &Subject, chain: &Chain) -> String {
    let links = holders(chain).map(|(lock, holder)| match holder {
        Some(frame) => {
            format!("{}, held by {}", lock_name(subject, lock), sites::named(subject, frame))
        }
        None if chain.is_deadlock => format!("{}, in a deadlock", lock_name(subject, lock)),
        None => format!("{}, which no holder was seen to have", lock_name(subject, lock)),
    });
    Vec::from_iter(links).join(", which waits for ")
}

/// The largest chains that start at `lock`, or at any, if they have much of `total`.
pub fn notable_chains(subject: &Subject, lock: Option<u32>, total: u64) -> Vec<String> {
    let chains =
        subject.chains.iter().filter(|chain| lock.is_none_or(|lock| chain.links[0].0 == lock));
    let notable = chains
        .filter(|chain| chain.wait as f64 >= NOTABLE_CHAIN * total as f64 && !chain.is_deadlock);
    let describe = |chain: &Chain| {
        format!(
            "Chain: {} of waiting for {}.",
            duration(chain.wait),
            describe_chain(subject, chain)
        )
    };
    notable.take(2).map(describe).collect()
}

pub fn write_chains(page: &mut Page, subject: &Subject, lock: Option<u32>, total: u64) {
    notable_chains(subject, lock, total).iter().for_each(|text| page.sentence(text, Style::Plain));
}

/// Why the lock stood free, and which sections take it most, if that is much of `total`.
pub fn explain_hand_off(subject: &Subject, row: &Row, total: u64) -> Option<String> {
    let is_known =
        subject.has_causes() && lockprof_analysis::time::is_recorded(subject.selection.profile);
    (is_known && row.handoff as f64 >= NOTABLE_HAND_OFF * total as f64 && row.handoff > 0)
        .then_some(())?;
    let no_core = row.no_core.min(row.handoff) as f64 / row.handoff as f64;
    let seconds =
        lockprof_analysis::runs::duration_ns(subject.selection.profile).max(1) as f64 / 1e9;
    let rate = |times: u64| count(significant(times as f64 / seconds));
    let how_often = match () {
        () if row.has_holds() => {
            format!("is taken about {} times a second", rate(row.acquisitions))
        }
        () if row.has_wait_counts() => {
            format!("is waited for about {} times a second", rate(row.wait_count()))
        }
        () => "is taken".into(),
    };
    let why = match no_core > 0.5 {
        true => format!(
            "In {:.0}% of the hand-off, the woken thread was waiting for a core: run fewer busy threads, or lock less often.",
            100.0 * no_core
        ),
        false => "The hand-off comes from changing hands too often: batch the sections, or split the lock.".into(),
    };
    let takers = causes::takers(&subject.selection, row);
    let all = takers.iter().map(|site| site.value).sum::<u64>() as f64;
    let most = takers
        .iter()
        .take(2)
        .enumerate()
        .filter(|&(rank, site)| rank == 0 || site.value as f64 > all / 10.0);
    let describe = |(_, site): (usize, &Site)| match 100.0 * site.value as f64 / all {
        99.5.. => sites::named(subject, site.frame),
        share => format!("{} ({share:.0}%)", sites::named(subject, site.frame)),
    };
    Some(match Vec::from_iter(most.map(describe)).join(" and ") {
        most if most.is_empty() => why,
        most => format!("{why} {} {how_often}, by {most}.", row.lock.name),
    })
}

/// Two significant digits.
fn significant(value: f64) -> u64 {
    let unit = 10f64.powf(value.max(10.0).log10().floor() - 1.0);
    ((value / unit).round() * unit) as u64
}

/// The sentence that names the largest cause, if it has much of the waiting.
pub fn headline(subject: &Subject, all: &[Cause]) -> Option<String> {
    let (first, total) = (all.first()?, subject.selection.total(Measure::Cause));
    let share = first.site.value as f64 / total as f64;
    (share >= 0.25).then(|| {
        format!(
            "{} causes {} of the waiting.",
            sites::named(subject, first.site.frame),
            percent(share)
        )
    })
}

fn cause_json(subject: &Subject, cause: &Cause) -> Value {
    let (state, call) = match cause.activity {
        Activity::Asleep(call) => ("asleep", Some(call)),
        Activity::Waiting => ("condition", None),
        Activity::Runnable => ("runnable", None),
        Activity::Unsampled => ("unsampled", None),
        _ => ("running", None),
    };
    let figures = json!({ "lock": lock_name(subject, cause.site.lock), "cause_ns": cause.site.value, "state": state, "in": call });
    joined(frame(subject, cause.site.frame), figures)
}

/// The fields of the summary.
pub fn json(subject: &Subject) -> Value {
    let chain = |chain: &Chain| {
        let links = holders(chain).map(|(lock, holder)| {
            json!({ "lock": lock_name(subject, lock), "holder": holder.map(|holder| frame(subject, holder)) })
        });
        json!({ "wait_ns": chain.wait, "deadlocked": chain.is_deadlock, "links": Value::from_iter(links) })
    };
    let lines = causes::lines(&subject.selection);
    json!({
        "overhead_ns": subject.has_causes().then(|| subject.selection.total(Measure::Overhead)),
        "causes": subject.has_causes().then(|| Value::from_iter(lines.iter().take(2 * TOP).map(|one| cause_json(subject, one)))),
        "chains": subject.has_causes().then(|| Value::from_iter(subject.chains.iter().take(2 * TOP).map(chain))),
    })
}
