//! Summing up where each function was seen: as locks were taken, held and released.

use lockprof_profile::file::Profile;
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::{Call, Stage};
use super::is_destructor;
use crate::roles::Roles;

/// How many of a stack's innermost functions are kept, and so how deeply wrappers may nest.
pub const DEPTH: usize = 6;

#[derive(Clone, Copy, Default)]
pub struct Seen {
    /// Whether it was among the innermost functions as a lock was taken, and as one was released.
    pub at_take: bool,
    pub at_release: bool,
    /// The waiting that was charged to those releases.
    pub blame: u64,
    /// The work in sections while it was on the stack.
    pub work: u64,
    /// The work in the sections that it began, while it was not.
    pub work_after_return: u64,
    /// Whether it had left the stack when a lock that it took was released, or by a tail call to
    /// the lock.
    left_with_lock: bool,
}

impl Seen {
    /// One release while it is on the stack proves that it does not.
    pub fn returns_with_lock(&self) -> bool {
        !self.at_release && (self.left_with_lock || self.work_after_return / 4 > self.work)
    }
}

/// One end of a section.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct End {
    pub is_release: bool,
    pub lock: u64,
    pub thread: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stack {
    pub end: End,
    /// Innermost first, without those that are wrappers by name.
    pub functions: [Option<u32>; DEPTH],
    /// The function that took the lock, if known.
    pub taker: Option<u32>,
    /// Whether a wrapper or a guard's destructor was left out of a release.
    pub is_wrapped: bool,
}

pub struct Sightings {
    /// By function.
    pub seen: Vec<Seen>,
    /// The work in sections, by a function that is seen only at releases and by its caller.
    pub releasers_work: FxHashMap<(u32, u32), u64>,
    pub stacks: FxHashSet<Stack>,
    /// The locks whose acquisitions are seen even if they do not wait.
    pub hooked: FxHashSet<u64>,
}

impl Sightings {
    /// `roles` knows the wrappers that have telling names.
    pub fn new(
        profile: &Profile,
        roles: &Roles,
        calls: impl Iterator<Item = Call> + Clone,
    ) -> Self {
        let (seen, (releasers_work, stacks, hooked)) =
            (vec![Seen::default(); profile.functions.len()], Default::default());
        let mut sightings = Self { seen, releasers_work, stacks, hooked };
        let mut took_lock = vec![false; profile.frames.len()];
        calls.clone().filter_map(|call| call.acquired).for_each(|at| took_lock[at as usize] = true);
        let is_exact = |call: &Call| !matches!(call.stage, Stage::Work | Stage::SampledWait);
        for call in calls.clone().filter(is_exact) {
            sightings.add_end(profile, roles, call, &took_lock);
        }
        // A sampled wait does not outweigh what hooks have seen of a releaser.
        let hooked = sightings.stacks.iter().filter(|one| sightings.hooked.contains(&one.end.lock));
        let mut releasers = FxHashSet::from_iter(hooked.filter_map(|one| one.functions[0]));
        releasers.retain(|&function| !sightings.seen[function as usize].at_take);
        for call in calls.clone().filter(|call| call.stage == Stage::SampledWait) {
            let site = profile.contexts[roles.site(profile, call.context) as usize].frame;
            if !releasers.contains(&function(profile, site)) {
                sightings.add_end(profile, roles, call, &took_lock);
            }
        }
        calls
            .filter(|call| call.stage == Stage::Work)
            .for_each(|call| sightings.add_work(profile, call));
        sightings
    }

    fn add_work(&mut self, profile: &Profile, call: Call) {
        let add = |sum: &mut u64| *sum = sum.saturating_add(call.weight);
        let mut returned = call.acquired.map(|frame| function(profile, frame));
        let mut releaser = None;
        for one in frames(profile, call.context).map(|frame| function(profile, frame)) {
            let seen = &mut self.seen[one as usize];
            add(&mut seen.work);
            if let Some(callee) = releaser {
                add(self.releasers_work.entry((callee, one)).or_default());
            }
            releaser = (seen.at_release && !seen.at_take).then_some(one);
            returned = returned.filter(|&taker| taker != one);
        }
        if let Some(taker) = returned {
            add(&mut self.seen[taker as usize].work_after_return);
        }
    }

    fn add_end(&mut self, profile: &Profile, roles: &Roles, call: Call, took_lock: &[bool]) {
        let function = |frame: u32| function(profile, frame);
        let (site, is_release) = (roles.site(profile, call.context), call.stage == Stage::Release);
        let own = frames(profile, site).filter(|&frame| !roles.is_wrapper(frame)).take(DEPTH);
        // If a lock call returned to one of these frames, those beneath it left by tail calls.
        let jumped = own.clone().position(|frame| took_lock[frame as usize]).unwrap_or(0);
        let mut functions = [None; DEPTH];
        for (depth, one) in own.map(function).enumerate() {
            functions[depth] = Some(one);
            let seen = &mut self.seen[one as usize];
            seen.at_release |= is_release;
            seen.at_take |= !is_release;
            seen.blame = seen.blame.saturating_add(if is_release { call.weight } else { 0 });
            seen.left_with_lock |= !is_release && depth < jumped;
        }
        let taker = call.acquired.filter(|_| is_release).map(function);
        if let Some(taker) = taker {
            let is_there = frames(profile, call.context).any(|frame| function(frame) == taker);
            let seen = &mut self.seen[taker as usize];
            seen.at_take = true;
            seen.at_release |= is_there;
            seen.left_with_lock |= !is_there;
        }
        let first_kept = profile.contexts[site as usize].frame;
        let is_wrapped = is_release
            && frames(profile, call.context).take_while(|&frame| frame != first_kept).any(
                |frame| {
                    !roles.is_standard(frame)
                        || is_destructor(&profile.functions[function(frame) as usize].name)
                },
            );
        self.hooked.extend((call.stage == Stage::Acquire).then_some(call.lock));
        let end = End { is_release, lock: call.lock, thread: call.thread };
        self.stacks.insert(Stack { end, functions, taker, is_wrapped });
    }
}

fn function(profile: &Profile, frame: u32) -> u32 {
    profile.frames[frame as usize].function
}

/// Innermost first.
fn frames(profile: &Profile, context: u32) -> impl Iterator<Item = u32> + Clone {
    let get = |context: u32| profile.contexts[context as usize];
    std::iter::successors(Some(get(context)), move |one| one.parent.map(get)).map(|one| one.frame)
}
