//! The waits that never ended: who is stuck, where, and behind whom.

use lockprof_analysis::runs;
use lockprof_analysis::waits::{self, Group, Stuck};

use super::sites;
use crate::arguments::Waits;
use crate::input::Subject;
use crate::text::{Page, Style, duration, plural};

/// Writes up to `limit` groups, each with its stack.
pub fn write(page: &mut Page, subject: &Subject, limit: usize) {
    let groups = waits::notable_groups(&subject.selection);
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
    for Group { first: Stuck { wait, .. }, others, .. } in shown {
        let mut who = subject.thread_label(wait.thread);
        if *others > 0 {
            who += &format!(" and {}", plural(*others, "other"));
        }
        let lock = &subject.selection.profile.locks[wait.lock as usize].name;
        let holder =
            wait.holder.map(|holder| format!(", held by {}", subject.thread_label(holder)));
        let line = format!(
            "{who} waited {} for {lock}{}",
            duration(wait.wait_ns),
            holder.unwrap_or_default()
        );
        page.sentence(&line, Style::Plain);
        let site = subject.selection.roles.site(subject.selection.profile, wait.context);
        sites::write_path(page, subject, &subject.selection.path(site));
    }
    if !rest.is_empty() {
        let more = plural(count(rest), "more thread");
        page.sentence(&format!("… {more}: see --locks."), Style::Dim);
    }
    if subject.query.waits == Waits::Locks
        && runs::failure_status(subject.selection.profile).is_some()
        && subject.left_out.open_waits > 0
    {
        let threads = plural(subject.left_out.open_waits as u64, "thread");
        let note = format!("{threads} ended in a wait on a condition: see --waits conditions.");
        page.sentence(&note, Style::Dim);
    }
}
