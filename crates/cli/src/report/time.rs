//! Where the threads' time went, and the waiting that is not counted as contention.

use lockprof_analysis::other_waits::{Kind, OtherWait};
use lockprof_analysis::time::{self, Group, TimeClass, Times};
use serde_json::{Value, json};

use super::json::{frame, joined};
use super::summary::TOP;
use super::{Threshold, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent, plural, shell_words};

pub const NOT_RECORDED: &str = "Wall time was not recorded: this profile is from an earlier release, or from `record --no-observer`.";
/// A smaller share of all time is left out of the summary.
const SMALLEST_SHARE: f64 = 0.005;
const CALLERS_SHOWN: usize = 3;
/// How many other waits `--time` and JSON list.
const MOST_WAITS: usize = 10;

fn meaning(class: TimeClass) -> &'static str {
    match class {
        TimeClass::Compute => "on a processor, in the program or in the kernel",
        TimeClass::LockWait => "waiting for a lock that lockprof knows",
        TimeClass::LockOverhead => "on a processor, operating a contended lock",
        TimeClass::Condition => "waiting on a condition, barrier or semaphore",
        TimeClass::Io => "waiting for a file, socket or pipe",
        TimeClass::Sleep => "waiting for a time or a signal",
        TimeClass::Runnable => "waiting for a processor",
        _ => "joining a thread or child, or in an unknown wait",
    }
}

/// The view of `--time`.
pub fn write(page: &mut Page, subject: &Subject, threshold: Threshold) {
    let times = time::times(&subject.selection);
    let Some(&largest) =
        TimeClass::ALL.iter().max_by_key(|&&class| times[class]).filter(|_| times.total() > 0)
    else {
        let is_recorded = time::is_recorded(subject.selection.profile);
        return write_heading(
            page,
            subject,
            if is_recorded { "Nothing passes the filters." } else { NOT_RECORDED },
        );
    };
    let share = percent(times.share(times[largest]));
    let answer = format!(
        "Threads lived for {} in all. The largest part is {}: {share}.",
        duration(times.total()),
        largest.name()
    );
    write_heading(page, subject, &answer);
    let row = |&class: &TimeClass| {
        let name = Cell::name(class.name()).place(Some(meaning(class)));
        vec![
            Cell::number(duration(times[class])),
            Cell::number(percent(times.share(times[class]))),
            name,
        ]
    };
    page.end_line();
    page.table(
        &["time", "share", "class"],
        TimeClass::ALL.iter().filter(|&&class| times[class] > 0).map(row).collect(),
    );
    write_lack_of_processors(page, &times);
    write_groups(page, subject, &times, threshold);
    page.end_line();
    write_other_waits(page, subject, &times, MOST_WAITS);
}

fn write_groups(page: &mut Page, subject: &Subject, all: &Times, threshold: Threshold) {
    const HEADINGS: [&str; 8] =
        ["compute", "locks", "overhead", "cond", "I/O", "sleep", "runnable", "other"];
    let mut groups = time::groups(&subject.selection);
    let small = groups.split_off(
        groups.partition_point(|group| group.times.total() >= threshold.of(all.total())),
    );
    let several_programs = groups.iter().any(|group| group.process != groups[0].process);
    let row = |group: &Group| {
        let share = |&class: &TimeClass| match group.times.share(group.times[class]) {
            ..SMALLEST_SHARE => Cell::number(""),
            share => Cell::number(format!("{:.0}%", 100.0 * share)),
        };
        let start =
            group.start.map(|start| subject.naming.name(&subject.selection, start).into_owned());
        let name = (group.name != group.process || start.is_none()).then(|| group.name.clone());
        let program = (several_programs && name.as_deref() != Some(group.process))
            .then(|| group.process.into());
        let label = Vec::from_iter([program, name, start].into_iter().flatten()).join(": ");
        let totals = [duration(group.times.total()), count(group.threads)].map(Cell::number);
        totals
            .into_iter()
            .chain(TimeClass::ALL.iter().map(share))
            .chain([Cell::name(label)])
            .collect()
    };
    let is_empty = |class: &TimeClass| {
        groups.iter().all(|group| group.times.share(group.times[*class]) < SMALLEST_SHARE)
    };
    let omitted = Vec::from_iter(
        (2..).zip(TimeClass::ALL).filter(|(_, class)| is_empty(class)).map(|(column, _)| column),
    );
    page.end_line();
    page.table_without(
        &omitted,
        &[&["time", "threads"][..], &HEADINGS, &["group"]].concat(),
        groups.iter().map(row).collect(),
    );
    if !small.is_empty() {
        page.sentence(&format!("… {}", plural(small.len() as u64, "smaller group")), Style::Dim);
    }
}

fn write_lack_of_processors(page: &mut Page, times: &Times) {
    if times.lacks_processors() {
        let note = format!(
            "Threads waited {} for a processor: too many are busy, or a CPU quota is too small.",
            duration(times[TimeClass::Runnable])
        );
        page.sentence(&note, Style::Dim);
    }
}

/// The division of all time in one sentence, if it was recorded.
pub fn sentence(subject: &Subject) -> Option<String> {
    let (times, joining) = (time::times(&subject.selection), time::joining(&subject.selection));
    let classes = TimeClass::ALL.iter().map(|&class| {
        (class.name(), times[class] - if class == TimeClass::Other { joining } else { 0 })
    });
    let mut parts = Vec::from_iter(classes.chain([("joining", joining)]));
    parts.retain(|&(_, ns)| times.share(ns) >= SMALLEST_SHARE);
    parts.sort_by_key(|&(_, ns)| std::cmp::Reverse(ns));
    let parts = parts.iter().map(|&(name, ns)| format!("{name} {:.0}%", 100.0 * times.share(ns)));
    let (total, parts) = (duration(times.total()), Vec::from_iter(parts).join(", "));
    (times.total() > 0).then(|| format!("Threads lived for {total} in all: {parts}."))
}

/// The part of the summary that accounts for the rest of the time.
pub fn write_summary(page: &mut Page, subject: &Subject) {
    let Some(line) = sentence(subject) else { return };
    let times = time::times(&subject.selection);
    page.end_line();
    page.sentence(&line, Style::Plain);
    write_lack_of_processors(page, &times);
    write_other_waits(page, subject, &times, TOP);
}

/// What the thread was waiting in. A system call's marker says more than its kind.
pub fn how(subject: &Subject, wait: &OtherWait) -> String {
    let leaf = subject.selection.frame_of(wait.context);
    let marker =
        subject.selection.module(leaf).is_none().then(|| &subject.selection.function(leaf).name);
    match (wait.kind, marker.and_then(|name| name.strip_prefix('[')?.strip_suffix(']'))) {
        (Kind::Spin, _) => "spinning".into(),
        (Kind::Condition, _) | (_, None) => "condition".into(),
        (_, Some(call)) => call.into(),
    }
}

fn write_other_waits(page: &mut Page, subject: &Subject, times: &Times, most: usize) {
    let (selection, unexplained) = (&subject.selection, subject.unexplained());
    let is_worth_showing = |wait: &&OtherWait| {
        unexplained > 0 && wait.unexplained_ns >= unexplained / 20
            || times.share(wait.ns - wait.dormant_ns) >= 2.0 * SMALLEST_SHARE
    };
    let shown = Vec::from_iter(subject.other_waits().iter().filter(is_worth_showing).take(most));
    let may_be_lock = |wait: &OtherWait| unexplained > 0 && wait.unexplained_ns > wait.ns / 2;
    let row = |wait: &&OtherWait| {
        let mut names =
            Vec::from_iter(wait.callers.iter().map(|&frame| subject.naming.name(selection, frame)));
        names.dedup();
        names.truncate(CALLERS_SHOWN);
        let function = Cell::name(names.join(" ← "))
            .place(wait.callers.first().and_then(|&frame| selection.location(frame)));
        let how = Cell::name(how(subject, wait) + if may_be_lock(wait) { " (?)" } else { "" });
        let style = if may_be_lock(wait) { Style::Warning } else { Style::Plain };
        vec![
            Cell::number(duration(wait.ns)),
            Cell::number(percent(times.share(wait.ns))),
            how.style(style),
            function,
        ]
    };
    if !shown.is_empty() {
        page.table(
            &["time", "share", "other waits", "function ← its callers"],
            shown.iter().map(row).collect(),
        );
    }
    let first = shown.iter().find(|wait| may_be_lock(wait));
    if let Some(&frame) = first.and_then(|wait| wait.callers.first()) {
        let function = shell_words(&[subject.naming.name(selection, frame).into_owned()]);
        let note = format!(
            "(?) may be a lock that lockprof does not know. If so, count it with --as-lock {function}; if not, use --as-idle."
        );
        page.sentence(&note, Style::Warning);
    } else if unexplained > 0 {
        let note = format!(
            "{} of waiting is unexplained: see --metric wall --top-down.",
            duration(unexplained)
        );
        page.sentence(&note, Style::Warning);
    }
}

fn times_json(times: &Times) -> Value {
    let classes = TimeClass::ALL.iter().map(|&class| (format!("{}_ns", class.key()), times[class]));
    joined(json!({ "total_ns": times.total() }), Value::from_iter(classes))
}

/// The fields that the summary shares with `--time`.
pub fn summary_json(subject: &Subject) -> Value {
    let selection = &subject.selection;
    let wait = |wait: &OtherWait| {
        let path = selection.path(wait.context).into_iter();
        let mut stack = Vec::from_iter(path);
        stack.pop_if(|&mut leaf| selection.module(leaf).is_none());
        json!({
            "class": wait.kind.key(),
            "wait_ns": wait.ns,
            "dormant_ns": wait.dormant_ns,
            "unexplained_ns": wait.unexplained_ns,
            "in": how(subject, wait),
            "caller": wait.callers.first().map(|&caller| frame(subject, caller)),
            "stack": Value::from_iter(stack.into_iter().map(|one| frame(subject, one))),
        })
    };
    json!({
        "time": time::is_recorded(selection.profile).then(|| times_json(&time::times(selection))),
        "unexplained_ns": subject.unexplained(),
        "other_waits": Value::from_iter(subject.other_waits().iter().take(MOST_WAITS).map(wait)),
    })
}

pub fn json(subject: &Subject) -> Value {
    let group = |group: Group| {
        json!({
            "process": group.process,
            "name": group.name,
            "start": group.start.map(|start| frame(subject, start)),
            "threads": group.threads,
            "time": times_json(&group.times),
        })
    };
    let groups = Value::from_iter(time::groups(&subject.selection).into_iter().map(group));
    let note = (!time::is_recorded(subject.selection.profile)).then_some(NOT_RECORDED);
    joined(summary_json(subject), json!({ "groups": groups, "note": note }))
}
