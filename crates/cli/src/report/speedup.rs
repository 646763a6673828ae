//! The words for what a fix would be worth.

use lockprof_analysis::speedup::{self, Speedup, Unknown};
use lockprof_profile::file::Limit;
use serde_json::{Value, json};

use crate::arguments::Waits;
use crate::input::Subject;

/// A smaller speed-up is within the noise of most programs.
const NOTABLE: f64 = 1.05;

/// Such as `1.06x`, `2.4x` or `15x`.
pub fn times(ratio: f64) -> String {
    match ratio {
        ..1.195 => format!("{ratio:.2}x"),
        ..9.95 => format!("{ratio:.1}x"),
        _ => format!("{ratio:.0}x"),
    }
}

pub fn with_range(speedup: Speedup) -> String {
    match [speedup.likely, speedup.low, speedup.high].map(times) {
        [likely, low, high] if low == high => likely,
        [likely, low, high] => format!("{likely} ({low} to {high})"),
    }
}

fn cores(subject: &Subject) -> String {
    match speedup::cores(subject.selection.profile) {
        Some(1.0) => "1 core".into(),
        Some(cores) => format!("{} cores", (100.0 * cores).round() / 100.0),
        None => "cores".into(),
    }
}

/// The prediction is for all locks and the whole program, so it is left out if the view is of anything else.
fn overall(subject: &Subject) -> Option<Result<Speedup, Unknown>> {
    (subject.query.waits == Waits::Locks
        && !subject.selection.is_filtered()
        && subject.window.is_none())
    .then(|| subject.speedups.of(None))
}

/// The part of the headline that follows the cost of contention.
pub fn headline(subject: &Subject) -> Option<String> {
    let speedup = overall(subject)?.ok()?;
    let figure = with_range(speedup);
    Some(match speedup.limit {
        _ if speedup.likely >= NOTABLE => {
            format!("Without contention, the speed-up would be {figure}.")
        }
        Limit::Cores => {
            format!("The cores are the limit, so no fix to a lock will help much: {figure}.")
        }
        _ if speedup.high >= 2.0 * NOTABLE => format!(
            "The holder's own time may set the length of the run, so the speed-up is {figure}."
        ),
        _ => format!("Without contention, the run would be about as long: {figure}."),
    })
}

/// What the headline's figure assumes, or why there is none.
pub fn basis(subject: &Subject) -> Option<String> {
    Some(match overall(subject)? {
        Ok(Speedup { limit, likely, .. }) => {
            let limit = match limit {
                Limit::Cores if likely < NOTABLE => "which are full",
                Limit::Cores => "which would then be full",
                _ => "and the busiest thread sets the time",
            };
            let doubt = match speedup::is_disturbed(&subject.selection) {
                true => " Recording disturbs sections this short, so confirm it by timing a fix.",
                false => "",
            };
            format!(
                "The speed-up assumes the same work on the same {}, {limit}.{doubt}",
                cores(subject)
            )
        }
        Err(Unknown::OutsideLoad) => {
            "No speed-up is predicted: the program mostly waits for input.".into()
        }
        Err(Unknown::Hang) => return None,
        Err(_) if subject.has_causes() => "No speed-up is predicted without the observer.".into(),
        Err(_) => {
            "This profile is from an earlier release: record again for causes and the speed-up."
                .into()
        }
    })
}

/// What fixing one lock would be worth.
pub fn of_lock(subject: &Subject, lock: u32) -> Option<String> {
    let speedup = subject.speedups.of(Some(lock)).ok()?;
    let limit = match (speedup.limit, speedup.limiting_lock) {
        (Limit::Cores, _) => format!("the {}", cores(subject)),
        (_, Some(other)) => subject.selection.profile.locks[other as usize].name.clone(),
        _ => "the busiest thread".into(),
    };
    Some(format!(
        "Speed-up if it were never contended: {}, limited by {limit}.",
        with_range(speedup)
    ))
}

/// The fields for one lock or, for `None`, for all.
pub fn json(subject: &Subject, lock: Option<u32>) -> Value {
    let locks = &subject.selection.profile.locks;
    let is_for_lock = lock
        .is_none_or(|lock| lockprof_analysis::waits::Waits::Locks.includes(&locks[lock as usize]));
    let result = subject.speedups.of(lock);
    let speedup = result.ok().filter(|_| is_for_lock);
    let limit = match result {
        Err(Unknown::OutsideLoad) => Some(Limit::Load),
        Err(Unknown::Hang) => Some(Limit::Hang),
        _ => speedup.map(|one| one.limit),
    };
    json!({
        "speedup": speedup.map(|one| one.likely),
        "speedup_range": speedup.map(|one| [one.low, one.high]),
        "speedup_limit": limit.map(|limit| format!("{limit:?}").to_lowercase()),
        "speedup_limiting_lock": speedup.and_then(|one| Some(&locks[one.limiting_lock? as usize].name)),
    })
}
