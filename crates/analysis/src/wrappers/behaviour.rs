//! Recognising wrappers of any name by what they were seen to do.
//!
//! A *taker* returns with a lock held, and a *releaser* releases a lock that it did not take. A
//! function that is on the stack at both ends of sections contains them, so it is neither, however
//! many callers it has.
//!
//! A function that was seen at only one end is a *suspect*. That alone proves little, because
//! acquisitions are sampled and a release is seen only if a thread waits. Each round judges the
//! suspects that are innermost on some stack, so the next round can find a wrapper's wrapper.

use lockprof_profile::file::Profile;
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::Call;
use super::sightings::{DEPTH, End, Sightings, Stack};
use super::{is_destructor, mentions_locks};
use crate::roles::Roles;

/// A function that is blamed for no more than this many times its work may have caused the waiting
/// by that work.
const MOST_WAITERS: u64 = 64;

#[derive(Clone, Copy, Default)]
pub struct Behaviour {
    pub returns_with_lock: bool,
    /// Whether the line to read is its caller's.
    pub is_wrapper: bool,
}

/// Whether a set has no member, one, or more.
#[derive(Clone, Copy, Default, PartialEq)]
enum Distinct {
    #[default]
    None,
    One(u64),
    Many,
}

impl Distinct {
    fn add(&mut self, member: impl Into<u64>) {
        let one = Self::One(member.into());
        *self = if *self == Self::None || *self == one { one } else { Self::Many };
    }
}

#[derive(Default)]
struct Suspect {
    callers: Distinct,
    locks: Distinct,
    is_lock_hooked: bool,
    /// The most work that any of its callers did in sections, its own included.
    callers_work: u64,
    /// The callers that were at the other end of a section of the same lock, in the same thread,
    /// and that reached this end only through suspects.
    matched: Distinct,
    /// How those callers reached the other end.
    partner: Route,
    /// Whether it calls a wrapper itself. It is then more likely a holder that is seldom seen.
    calls_wrapper: bool,
    /// Whether it released a lock that a function further up the stack had taken.
    releases_for_caller: bool,
    /// Whether it released a lock that a taker had taken, and one whose taker's callers all leave
    /// the release to a wrapper too.
    follows_taker: bool,
    follows_paired_taker: bool,
}

/// The ways in which a function reached one end of a section.
#[derive(Clone, Copy, Default)]
struct Route {
    /// With nothing but known wrappers beneath it.
    is_innermost: bool,
    by_suspect: bool,
    /// Through a wrapper that was recognised by its behaviour, or through a taker.
    by_wrapper: bool,
    /// Through a suspect that has several callers.
    by_shared: bool,
}

/// A stack, from its innermost function that is not a wrapper.
struct Innermost<'a> {
    stack: &'a Stack,
    function: u32,
    caller: Option<u32>,
    has_wrapper_beneath: bool,
}

struct Judge<'a> {
    profile: &'a Profile,
    sightings: Sightings,
    verdicts: Vec<Behaviour>,
}

/// One for each function. `roles` knows the wrappers that have telling names.
pub fn judge(
    profile: &Profile,
    roles: &Roles,
    calls: impl Iterator<Item = Call> + Clone,
) -> Vec<Behaviour> {
    let sightings = Sightings::new(profile, roles, calls);
    let verdicts = (sightings.seen.iter())
        .map(|seen| Behaviour { returns_with_lock: seen.returns_with_lock(), is_wrapper: false });
    let mut judge = Judge { profile, verdicts: verdicts.collect(), sightings };
    // A taker and its releaser may each need a round.
    for _ in 0..2 * DEPTH {
        let mut found = judge.suspects();
        found.retain(|&function, suspect| judge.is_wrapper(function, suspect));
        if found.is_empty() {
            break;
        }
        for function in found.into_keys().map(|function| function as usize) {
            let returns_with_lock = judge.sightings.seen[function].at_take;
            judge.verdicts[function] = Behaviour { returns_with_lock, is_wrapper: true };
        }
    }
    judge.verdicts
}

impl Judge<'_> {
    fn stacks(&self) -> impl Iterator<Item = Innermost<'_>> {
        self.sightings.stacks.iter().filter_map(|stack| {
            let functions = stack.functions.iter().flatten().copied().enumerate();
            let mut own = functions.skip_while(|&(_, one)| self.verdicts[one as usize].is_wrapper);
            let ((depth, function), caller) = (own.next()?, own.next().map(|(_, one)| one));
            Some(Innermost { stack, function, caller, has_wrapper_beneath: depth > 0 })
        })
    }

    fn suspects(&self) -> FxHashMap<u32, Suspect> {
        let Sightings { seen, hooked, .. } = &self.sightings;
        let mut suspects = FxHashMap::<u32, Suspect>::default();
        for Innermost { stack, function, caller, has_wrapper_beneath } in self.stacks() {
            let own = seen[function as usize];
            let Some(caller) = caller.filter(|_| own.at_take != own.at_release) else { continue };
            let suspect = suspects.entry(function).or_default();
            suspect.callers.add(caller);
            suspect.locks.add(stack.end.lock);
            suspect.is_lock_hooked |= hooked.contains(&stack.end.lock);
            suspect.callers_work = suspect.callers_work.max(seen[caller as usize].work);
            suspect.calls_wrapper |= has_wrapper_beneath || stack.is_wrapped;
        }
        if !suspects.is_empty() {
            self.compare_ends(&mut suspects);
        }
        suspects
    }

    /// Adds what the other ends of their sections say of the suspects.
    fn compare_ends(&self, suspects: &mut FxHashMap<u32, Suspect>) {
        let is_taker = |function: u32| self.verdicts[function as usize].returns_with_lock;
        let mut routes = FxHashMap::<(End, u32), Route>::default();
        // The takers whose locks are also released with no wrapper.
        let mut unpaired = FxHashSet::default();
        for Innermost { stack, function, caller, has_wrapper_beneath } in self.stacks() {
            let route = routes.entry((stack.end, function)).or_default();
            route.is_innermost = true;
            route.by_wrapper |= has_wrapper_beneath;
            if let Some((suspect, caller)) = suspects.get(&function).zip(caller) {
                let route = routes.entry((stack.end, caller)).or_default();
                route.by_suspect = true;
                route.by_wrapper |= is_taker(function);
                route.by_shared |= suspect.callers == Distinct::Many;
            } else if !has_wrapper_beneath && !stack.is_wrapped {
                unpaired.extend(stack.taker);
            }
        }
        for Innermost { stack, function, caller, .. } in self.stacks() {
            let Some((suspect, caller)) = suspects.get_mut(&function).zip(caller) else { continue };
            let other_end = End { is_release: !stack.end.is_release, ..stack.end };
            let needs_suspect = !routes[&(stack.end, caller)].is_innermost;
            if let Some(other) = routes.get(&(other_end, caller)).filter(|_| needs_suspect) {
                suspect.matched.add(caller);
                suspect.partner.by_suspect |= other.by_suspect;
                suspect.partner.by_wrapper |= other.by_wrapper;
                suspect.partner.by_shared |= other.by_shared;
            }
            if let Some(taker) = stack.taker {
                suspect.releases_for_caller |= stack.functions.contains(&Some(taker));
                suspect.follows_taker |= is_taker(taker);
                suspect.follows_paired_taker |= is_taker(taker) && !unpaired.contains(&taker);
            }
        }
    }

    fn is_wrapper(&self, function: u32, suspect: &Suspect) -> bool {
        let (seen, name) = (
            self.sightings.seen[function as usize],
            &self.profile.functions[function as usize].name,
        );
        let Suspect { partner, calls_wrapper, is_lock_hooked, .. } = *suspect;
        let (is_shared, is_matched) =
            (suspect.callers == Distinct::Many, suspect.matched != Distinct::None);
        let has_many_locks = suspect.locks == Distinct::Many;
        // A name such as `db_lock` may be a wrapper's or a holder's, so it counts only with evidence.
        let is_named = mentions_locks(name) || seen.at_release && is_destructor(name);
        let does_the_work = seen.work > suspect.callers_work / 2;
        let explains_blame = match suspect.callers {
            Distinct::One(caller) => {
                (self.sightings.releasers_work.get(&(function, caller as u32)))
                    .is_some_and(|&work| work > seen.blame / MOST_WAITERS)
            }
            _ => false,
        };

        let is_proven = match seen.at_take {
            true => {
                seen.returns_with_lock()
                    && (is_shared
                        || has_many_locks
                        || is_named
                        || partner.by_suspect
                        || !does_the_work
                        || seen.work_after_return > seen.work)
            }
            false => {
                suspect.releases_for_caller && (is_shared || is_named || !does_the_work)
                    || suspect.follows_taker && is_named
                    || partner.by_wrapper && !calls_wrapper && (is_shared || !does_the_work)
            }
        };
        // Where only waits are seen, an ordinary function is often missing from one end.
        let is_likely = suspect.matched == Distinct::Many
            || is_matched && (is_named || is_lock_hooked && (is_shared || partner.by_shared))
            || suspect.follows_paired_taker && !calls_wrapper
            || seen.at_take && is_shared && has_many_locks && (is_named || !is_lock_hooked);
        is_proven || is_likely && !does_the_work && (is_named || !explains_blame)
    }
}
