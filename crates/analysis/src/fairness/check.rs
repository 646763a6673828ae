//! Judging the history of one lock: exclusion, first come first served, and least recently used.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

/// One acquisition. Each of its steps is a sequence number, in one order of all the steps on its
/// lock. No two `queued`, `entered` or `released` steps have the same number. An arrival comes
/// before any other step that has its number.
#[derive(Clone, Copy, Default, Debug)]
pub struct Acquisition {
    pub thread: u32,
    /// Whether it is a reader's. Readers do not exclude or overtake each other.
    pub is_shared: bool,
    /// If unknown, it is taken to be as early as it can have been: the thread's previous release.
    pub arrived: Option<u32>,
    /// When its place in the order was fixed, as by taking a ticket. For a lock without tickets,
    /// this is its first failed try.
    pub queued: Option<u32>,
    /// `None` if it was still waiting at the end, or is only the release of another thread's hold.
    pub entered: Option<u32>,
    pub released: Option<u32>,
}

#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub struct Verdict {
    /// It entered while another thread was inside.
    pub breaks_exclusion: bool,
    /// It entered ahead of a thread that had queued before it arrived.
    pub breaks_fcfs: bool,
    /// It entered ahead of a queued thread that had had the lock less recently, or never.
    pub breaks_lru: bool,
    /// The threads that wanted the lock as it entered, itself included.
    pub contenders: u32,
    /// How many others entered while it was queued.
    pub passed: u32,
}

/// The acquisitions of one mode, exclusive or shared, that are under way.
#[derive(Default)]
struct Contenders {
    by_queueing: BTreeSet<u32>,
    by_last_entry: BTreeSet<(Option<u32>, usize)>,
    /// How many holds each thread that is inside has.
    inside: FxHashMap<u32, u32>,
}

#[derive(Clone, Copy, Default)]
struct ThreadHistory {
    entered: Option<u32>,
    released: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Queue,
    Enter,
    Release,
}

/// A verdict for each acquisition, in O(n log n).
pub fn check(acquisitions: &[Acquisition]) -> Vec<Verdict> {
    let mut steps = Vec::with_capacity(2 * acquisitions.len());
    for (acquisition, index) in acquisitions.iter().zip(0u32..) {
        let own = [
            (acquisition.queued, Step::Queue),
            (acquisition.entered, Step::Enter),
            (acquisition.released, Step::Release),
        ];
        steps.extend(own.into_iter().filter_map(|(place, step)| Some((place?, step, index))));
    }
    steps.sort_unstable();

    let mut verdicts = vec![Verdict::default(); acquisitions.len()];
    let (mut crowds, mut entries) = (<[Contenders; 2]>::default(), 0);
    let mut pasts: FxHashMap<u32, ThreadHistory> = FxHashMap::default();
    // For each queued acquisition, its thread's last entry and how many entries there had been.
    let mut queued: FxHashMap<usize, (Option<u32>, u32)> = FxHashMap::default();
    for (place, step, index) in steps {
        let (index, acquisition) = (index as usize, acquisitions[index as usize]);
        let (own, past) = (
            &mut crowds[usize::from(acquisition.is_shared)],
            pasts.entry(acquisition.thread).or_default(),
        );
        match step {
            Step::Queue => {
                own.by_queueing.insert(place);
                own.by_last_entry.insert((past.entered, index));
                queued.insert(index, (past.entered, entries));
            }
            Step::Enter => {
                let mut passed = 0;
                if let Some((last, entries_then)) = queued.remove(&index) {
                    own.by_queueing.remove(&acquisition.queued.unwrap_or(0));
                    own.by_last_entry.remove(&(last, index));
                    passed = entries - entries_then;
                }
                // A hold whose release was not seen proves nothing.
                if acquisition.released.is_some() {
                    *own.inside.entry(acquisition.thread).or_default() += 1;
                }
                let others = || crowds.iter().take(if acquisition.is_shared { 1 } else { 2 });
                let first = others().filter_map(|crowd| crowd.by_queueing.first()).min();
                let stalest = others().filter_map(|crowd| crowd.by_last_entry.first()).min();
                verdicts[index] = Verdict {
                    breaks_exclusion: others()
                        .any(|crowd| crowd.inside.keys().any(|&one| one != acquisition.thread)),
                    breaks_fcfs: first
                        .zip(acquisition.arrived.or(past.released))
                        .is_some_and(|(&a, b)| a < b),
                    breaks_lru: stalest.is_some_and(|&(last, _)| last < past.entered),
                    contenders: 1 + queued.len() as u32,
                    passed,
                };
                (past.entered, entries) = (Some(place), entries + 1);
            }
            Step::Release => {
                past.released = Some(place);
                match own.inside.get_mut(&acquisition.thread) {
                    Some(holds @ 2..) => *holds -= 1,
                    Some(_) => _ = own.inside.remove(&acquisition.thread),
                    // The lock has been passed from thread to thread, so who is inside is not known.
                    None => own.inside.clear(),
                }
            }
        }
    }
    for (index, (_, entries_then)) in queued {
        verdicts[index].passed = entries - entries_then;
    }
    verdicts
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    /// Each choice moves one thread on by a step, with no regard for the others.
    fn history(choices: &[(u32, bool, bool)]) -> Vec<Acquisition> {
        let (mut acquisitions, mut current) = (Vec::<Acquisition>::new(), FxHashMap::default());
        for (&(thread, heads, is_shared), place) in choices.iter().zip(1..) {
            let Some(&index) = current.get(&thread) else {
                current.insert(thread, acquisitions.len());
                let arrived = Some(place).filter(|_| heads);
                acquisitions.push(Acquisition {
                    thread,
                    is_shared,
                    arrived,
                    ..Acquisition::default()
                });
                continue;
            };
            let acquisition: &mut Acquisition = &mut acquisitions[index];
            match (acquisition.queued, acquisition.entered) {
                (None, None) if heads => acquisition.queued = Some(place),
                (_, None) => acquisition.entered = Some(place),
                _ => acquisition.released = current.remove(&thread).map(|_| place),
            }
        }
        acquisitions
    }

    /// The definitions, word for word.
    fn slowly(acquisitions: &[Acquisition], index: usize) -> Verdict {
        let acquisition = acquisitions[index];
        let within = |step: Option<u32>| {
            step > acquisition.queued && step < acquisition.entered.or(Some(u32::MAX))
        };
        let passed = acquisitions
            .iter()
            .filter(|other| acquisition.queued.is_some() && within(other.entered));
        let passed = passed.count() as u32;
        let Some(now) = acquisition.entered else {
            return Verdict { passed, ..Verdict::default() };
        };
        let previous = |at: usize| {
            acquisitions[..at].iter().rfind(|one| one.thread == acquisitions[at].thread)
        };
        let last_entry = |at| previous(at).and_then(|one| one.entered);
        let is_waiting = |&at: &usize| {
            acquisitions[at].queued.is_some_and(|then| then < now)
                && acquisitions[at].entered.is_none_or(|then| then > now)
        };
        let conflicts =
            |&at: &usize| at != index && !(acquisition.is_shared && acquisitions[at].is_shared);
        let others = || (0..acquisitions.len()).filter(conflicts);
        let arrived = acquisition.arrived.or(previous(index).and_then(|one| one.released));
        Verdict {
            breaks_exclusion: others().any(|at| {
                acquisitions[at].entered < Some(now) && acquisitions[at].released > Some(now)
            }),
            breaks_fcfs: others().filter(is_waiting).any(|at| acquisitions[at].queued < arrived),
            breaks_lru: others().filter(is_waiting).any(|at| last_entry(at) < last_entry(index)),
            contenders: 1 + (0..acquisitions.len()).filter(is_waiting).count() as u32,
            passed,
        }
    }

    #[test]
    fn a_lock_that_is_passed_between_threads_is_not_broken() {
        let acquisition = |thread, entered, released| Acquisition {
            thread,
            entered,
            released,
            ..Acquisition::default()
        };
        // Thread 1 releases what 0 took. Later 0 releases what 1 took, which the log takes for its own.
        let acquisitions = [
            acquisition(0, Some(1), Some(6)),
            acquisition(1, None, Some(2)),
            acquisition(2, Some(3), Some(4)),
            acquisition(1, Some(5), Some(10)),
        ];
        let acquisitions =
            [&acquisitions[..], &[acquisition(2, Some(7), Some(8)), acquisition(0, Some(9), None)]]
                .concat();
        assert!(check(&acquisitions).iter().all(|verdict| !verdict.breaks_exclusion));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_sweep_agrees_with_the_definitions(
            choices in prop::collection::vec((0..4u32, prop::bool::weighted(0.7), prop::bool::weighted(0.3)), 0..120)
        ) {
            let acquisitions = history(&choices);
            prop_assert_eq!(check(&acquisitions), Vec::from_iter((0..acquisitions.len()).map(|at| slowly(&acquisitions, at))));
        }
    }
}
