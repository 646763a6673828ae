//! Keeping only the part of a recording that came after some moment.

use lockprof_profile::live::{Account, Arena, Metric, Sleep, Tally, Thread, Watched, Word};

fn reduce(word: &Word, by: u64) {
    word.set(word.get().saturating_sub(by));
}

/// Where the records are that [`subtract`] reads from the earlier copy, besides the header. The rest of that
/// copy may be zeros.
pub fn subtracted_records(earlier: Arena) -> impl Iterator<Item = u64> {
    (earlier.records::<Tally>().map(|one| one.id.bits()))
        .chain(earlier.records::<Sleep>().map(|one| one.id.bits()))
        .chain(earlier.records::<Watched>().map(|one| one.id.bits()))
        .chain(earlier.records::<Account>().map(|one| one.id.bits()))
        .chain(earlier.records::<Thread>().map(|one| one.id.bits()))
}

/// Takes out of `tables` all that was in `earlier`, a copy of them from the time `start`.
pub fn subtract(tables: Arena, earlier: Arena, start: u64) {
    let less = |now: &Word, then: &Word| reduce(now, then.get());
    less(&tables.header().dropped_wait, &earlier.header().dropped_wait);
    for then in earlier
        .records::<Tally>()
        .filter(|one| !Metric::load(&one.metric).is_some_and(Metric::is_risk))
    {
        tables.get(then.id).inspect(|now| less(&now.weight, &then.weight));
    }
    for then in earlier.records::<Sleep>() {
        let Some(now) = tables.get(then.id) else { continue };
        less(&now.weight, &then.weight);
    }
    for then in earlier.records::<Watched>() {
        let Some(now) = tables.get(then.id) else { continue };
        less(&now.weight, &then.weight);
        less(&now.samples, &then.samples);
    }
    for then in earlier.records::<Account>() {
        let Some(now) = tables.get(then.id) else { continue };
        now.sums().zip(then.sums()).for_each(|(now, then)| less(now, then));
        // The longest wait may have been an earlier one, and the histogram bounds the rest.
        let class = now.waits.iter().rposition(|count| count.get() > 0);
        let bound = class.map_or(0, |class| match class + 1 {
            lockprof_profile::WAIT_CLASSES => u64::MAX,
            above => 100 * 10u64.pow(above as u32),
        });
        now.longest_wait.set(now.longest_wait.get().min(bound));
    }
    for then in earlier.records::<Thread>() {
        let Some(now) = tables.get(then.id) else { continue };
        now.sums().into_iter().zip(then.sums()).for_each(|(now, then)| less(now, then));
        now.wall_sums().into_iter().zip(then.wall_sums()).for_each(|(now, then)| less(now, then));
        less(&now.queued, &then.queued);
        scheduling(&now).into_iter().zip(scheduling(&then)).for_each(|(now, then)| less(now, then));
        match then.started.get() {
            0 => {}
            started if started == now.started.get() => now.started.set(start.max(started)),
            started => reduce(&now.lifetime, start.saturating_sub(started)),
        }
        cut_wait(tables, &now, &then, start);
    }
    for account in tables.records::<Account>() {
        account.longest_wait.set(account.longest_wait.get().min(account.wait.get()));
    }
}

/// The totals by which a thread's other times are divided.
fn scheduling(thread: &Thread) -> [&Word; 6] {
    let Thread {
        switches, sleeps, sleeps_seen, in_kernel, timed_preemptions, timed_preempted, ..
    } = thread;
    [switches, sleeps, sleeps_seen, in_kernel, timed_preemptions, timed_preempted]
}

/// A wait that was under way counts from `start`.
fn cut_wait(tables: Arena, now: &Thread, then: &Thread, start: u64) {
    let since = then.waiting_since.get();
    if since == 0 {
        return;
    }
    if now.waiting_since.get() == since {
        return now.waiting_since.set(start.max(since));
    }
    let before = start.saturating_sub(since);
    then.waiting_account
        .id::<Account>()
        .and_then(|id| tables.get(id))
        .inspect(|account| reduce(&account.wait, before));
    then.waiting_tally
        .id::<Tally>()
        .and_then(|id| tables.get(id))
        .inspect(|tally| reduce(&tally.weight, before));
}
