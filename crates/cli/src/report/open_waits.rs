//! The waits that never ended: who is stuck, where, and behind whom.

use lockprof_analysis::waits::{self, Stuck};
use lockprof_profile::file::Class;

use super::sites;
use crate::arguments::Waits;
use crate::input::Subject;
use crate::text::{Page, Style, duration, plural};

/// A busy program that is stopped always has some waits open. These were more than passing.
const NOTABLE_NS: u64 = 50_000_000;

/// Threads that are stuck alike.
struct Group<'a> {
    first: Stuck<'a>,
    others: u64,
}

fn was_stopped(subject: &Subject) -> bool {
    subject.selection.profile.runs.iter().any(|run| run.exit_status != 0)
}

fn groups<'a>(subject: &Subject<'a>) -> Vec<Group<'a>> {
    let profile = subject.selection.profile;
    // A pool that is idle when its program ends normally is no news.
    let was_stopped = was_stopped(subject);
    let is_notable = |stuck: &Stuck| {
        let is_idle = profile.locks[stuck.wait.lock as usize].class() != Class::Lock;
        stuck.is_deadlocked || stuck.wait.wait_ns >= NOTABLE_NS && (was_stopped || !is_idle)
    };
    let key = |stuck: &Stuck| {
        (stuck.wait.lock, stuck.wait.context, stuck.wait.holder, stuck.is_deadlocked)
    };
    let mut groups: Vec<Group> = Vec::new();
    for stuck in waits::open(&subject.selection).into_iter().filter(is_notable) {
        match groups.iter_mut().find(|group| key(&group.first) == key(&stuck)) {
            Some(group) => group.others += 1,
            None => groups.push(Group { first: stuck, others: 0 }),
        }
    }
    groups
}

fn thread(subject: &Subject, index: u32) -> String {
    let thread = &subject.selection.profile.threads[index as usize];
    format!("{} ({})", thread.name, thread.tid)
}

/// Writes up to `limit` groups, each with its stack.
pub fn write(page: &mut Page, subject: &Subject, limit: usize) {
    let groups = groups(subject);
    let deadlocked = groups.iter().filter(|group| group.first.is_deadlocked).count();
    let count = |groups: &[Group]| groups.iter().map(|group| 1 + group.others).sum();
    if !groups.is_empty() {
        let title = match count(&groups[..deadlocked]) {
            0 => format!("{} still waiting at the end.", plural(count(&groups), "thread")),
            1 => "Deadlock: a thread waits for a lock that it holds.".into(),
            all => format!("Deadlock: {} wait for each other.", plural(all, "thread")),
        };
        page.end_line();
        page.sentence(&title, Style::Hot);
    }
    let (shown, rest) = groups.split_at(limit.max(deadlocked).min(groups.len()));
    for Group { first: Stuck { wait, .. }, others } in shown {
        let mut who = thread(subject, wait.thread);
        if *others > 0 {
            who += &format!(" and {}", plural(*others, "other"));
        }
        let lock = &subject.selection.profile.locks[wait.lock as usize].name;
        let holder = wait.holder.map(|holder| format!(", held by {}", thread(subject, holder)));
        let line = format!(
            "{who} waited {} for {lock}{}",
            duration(wait.wait_ns),
            holder.unwrap_or_default()
        );
        page.sentence(&line, Style::Plain);
        let site = subject.selection.roles.site(subject.selection.profile, wait.context);
        sites::write_path(page, subject, &sites::path(subject, site));
    }
    if !rest.is_empty() {
        let more = plural(count(rest), "more thread");
        page.sentence(&format!("… {more}: see --locks."), Style::Dim);
    }
    if subject.query.waits == Waits::Locks
        && was_stopped(subject)
        && subject.left_out.open_waits > 0
    {
        let threads = plural(subject.left_out.open_waits as u64, "thread");
        let note = format!("{threads} ended in a wait on a condition: see --waits conditions.");
        page.sentence(&note, Style::Dim);
    }
}
