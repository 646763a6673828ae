//! Judging the history of one lock: exclusion, first come first served, and least recently used.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

/// One acquisition. Its steps are places in one order of all the steps on its lock. Those of `queued`,
/// `entered` and `released` are all distinct; an arrival comes before a step with the same place.
#[derive(Clone, Copy, Default, Debug)]
pub struct Turn {
    pub thread: u32,
    /// A reader's. Readers do not exclude or overtake each other.
    pub is_shared: bool,
    /// If unknown, it is taken to be as early as it can have been: the thread's previous release.
    pub arrived: Option<u32>,
    /// The end of its doorway or, for a lock that has none, its first failed try.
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

/// The turns of one mode, exclusive or shared, that are under way.
#[derive(Default)]
struct Crowd {
    by_queueing: BTreeSet<u32>,
    by_last_entry: BTreeSet<(Option<u32>, usize)>,
    /// How many holds each thread that is inside has.
    inside: FxHashMap<u32, u32>,
}

#[derive(Clone, Copy, Default)]
struct Past {
    entered: Option<u32>,
    released: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Queue,
    Enter,
    Release,
}

/// A verdict for each turn, in O(n log n).
pub fn check(turns: &[Turn]) -> Vec<Verdict> {
    let mut steps = Vec::with_capacity(2 * turns.len());
    for (turn, index) in turns.iter().zip(0u32..) {
        let own = [
            (turn.queued, Step::Queue),
            (turn.entered, Step::Enter),
            (turn.released, Step::Release),
        ];
        steps.extend(own.into_iter().filter_map(|(place, step)| Some((place?, step, index))));
    }
    steps.sort_unstable();

    let mut verdicts = vec![Verdict::default(); turns.len()];
    let (mut crowds, mut entries) = (<[Crowd; 2]>::default(), 0);
    let mut pasts: FxHashMap<u32, Past> = FxHashMap::default();
    // For each queued turn, its thread's last entry and how many entries there had been.
    let mut queued: FxHashMap<usize, (Option<u32>, u32)> = FxHashMap::default();
    for (place, step, index) in steps {
        let (index, turn) = (index as usize, turns[index as usize]);
        let (own, past) =
            (&mut crowds[usize::from(turn.is_shared)], pasts.entry(turn.thread).or_default());
        match step {
            Step::Queue => {
                own.by_queueing.insert(place);
                own.by_last_entry.insert((past.entered, index));
                queued.insert(index, (past.entered, entries));
            }
            Step::Enter => {
                let mut passed = 0;
                if let Some((last, entries_then)) = queued.remove(&index) {
                    own.by_queueing.remove(&turn.queued.unwrap_or(0));
                    own.by_last_entry.remove(&(last, index));
                    passed = entries - entries_then;
                }
                // A hold whose release was not seen proves nothing.
                if turn.released.is_some() {
                    *own.inside.entry(turn.thread).or_default() += 1;
                }
                let rivals = || crowds.iter().take(if turn.is_shared { 1 } else { 2 });
                let first = rivals().filter_map(|crowd| crowd.by_queueing.first()).min();
                let stalest = rivals().filter_map(|crowd| crowd.by_last_entry.first()).min();
                verdicts[index] = Verdict {
                    breaks_exclusion: rivals()
                        .any(|crowd| crowd.inside.keys().any(|&one| one != turn.thread)),
                    breaks_fcfs: first
                        .zip(turn.arrived.or(past.released))
                        .is_some_and(|(&a, b)| a < b),
                    breaks_lru: stalest.is_some_and(|&(last, _)| last < past.entered),
                    contenders: 1 + queued.len() as u32,
                    passed,
                };
                (past.entered, entries) = (Some(place), entries + 1);
            }
            Step::Release => {
                past.released = Some(place);
                match own.inside.get_mut(&turn.thread) {
                    Some(holds @ 2..) => *holds -= 1,
                    Some(_) => _ = own.inside.remove(&turn.thread),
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
    fn history(choices: &[(u32, bool, bool)]) -> Vec<Turn> {
        let (mut turns, mut current) = (Vec::<Turn>::new(), FxHashMap::default());
        for (&(thread, heads, is_shared), place) in choices.iter().zip(1..) {
            let Some(&index) = current.get(&thread) else {
                current.insert(thread, turns.len());
                let arrived = Some(place).filter(|_| heads);
                turns.push(Turn { thread, is_shared, arrived, ..Turn::default() });
                continue;
            };
            let turn: &mut Turn = &mut turns[index];
            match (turn.queued, turn.entered) {
                (None, None) if heads => turn.queued = Some(place),
                (_, None) => turn.entered = Some(place),
                _ => turn.released = current.remove(&thread).map(|_| place),
            }
        }
        turns
    }

    /// The definitions, word for word.
    fn slowly(turns: &[Turn], index: usize) -> Verdict {
        let turn = turns[index];
        let within =
            |step: Option<u32>| step > turn.queued && step < turn.entered.or(Some(u32::MAX));
        let passed = turns.iter().filter(|other| turn.queued.is_some() && within(other.entered));
        let passed = passed.count() as u32;
        let Some(now) = turn.entered else { return Verdict { passed, ..Verdict::default() } };
        let previous = |at: usize| turns[..at].iter().rfind(|one| one.thread == turns[at].thread);
        let last_entry = |at| previous(at).and_then(|one| one.entered);
        let is_waiting = |&at: &usize| {
            turns[at].queued.is_some_and(|then| then < now)
                && turns[at].entered.is_none_or(|then| then > now)
        };
        let conflicts = |&at: &usize| at != index && !(turn.is_shared && turns[at].is_shared);
        let rivals = || (0..turns.len()).filter(conflicts);
        let arrived = turn.arrived.or(previous(index).and_then(|one| one.released));
        Verdict {
            breaks_exclusion: rivals()
                .any(|at| turns[at].entered < Some(now) && turns[at].released > Some(now)),
            breaks_fcfs: rivals().filter(is_waiting).any(|at| turns[at].queued < arrived),
            breaks_lru: rivals().filter(is_waiting).any(|at| last_entry(at) < last_entry(index)),
            contenders: 1 + (0..turns.len()).filter(is_waiting).count() as u32,
            passed,
        }
    }

    #[test]
    fn a_lock_that_is_passed_between_threads_is_not_broken() {
        let turn =
            |thread, entered, released| Turn { thread, entered, released, ..Turn::default() };
        // Thread 1 releases what 0 took. Later 0 releases what 1 took, which the log takes for its own.
        let turns = [
            turn(0, Some(1), Some(6)),
            turn(1, None, Some(2)),
            turn(2, Some(3), Some(4)),
            turn(1, Some(5), Some(10)),
        ];
        let turns = [&turns[..], &[turn(2, Some(7), Some(8)), turn(0, Some(9), None)]].concat();
        assert!(check(&turns).iter().all(|verdict| !verdict.breaks_exclusion));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_sweep_agrees_with_the_definitions(
            choices in prop::collection::vec((0..4u32, prop::bool::weighted(0.7), prop::bool::weighted(0.3)), 0..120)
        ) {
            let turns = history(&choices);
            prop_assert_eq!(check(&turns), Vec::from_iter((0..turns.len()).map(|at| slowly(&turns, at))));
        }
    }
}
