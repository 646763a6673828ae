//! Dividing each thread's lifetime among the classes of time, so that the parts add up to it.
//!
//! | part | comes from |
//! |---|---|
//! | work, and waits for locks and conditions | the agent's exact totals |
//! | runnable | the scheduler's total, less the part that fell inside those waits |
//! | sleep of each kind | all the rest, shared in proportion to the observer's samples |

use std::collections::BTreeMap;

use lockprof_profile::file::{Class, Metric, Profile, Sample};
use lockprof_profile::live::{self, Arena, Entry, LoopShape};
use rustc_hash::FxHashMap;

use super::balance::apportion;
use super::loops::Loops;
use super::open_waits::process_ends;
use super::overhead::is_timed_lock_call;
use super::sleeps::Sleep;
use super::tallies::Tally;
use super::{Recording, ThreadIndexes, amount};
use crate::builder::Builder;
use crate::roles::is_standard;
use crate::symbols::Binary;
use crate::time::{RUNNABLE, UNOBSERVED, YIELD};

/// A thread's samples of sleep stand for at most twice their weight, and this much more. The rest is
/// more likely time that a hypervisor took, which no clock of the thread's counts.
const SLACK_NS: u64 = 20_000_000;
/// A thread slept through the run if it got a processor at most this often, and once a second more.
const DORMANT_TURNS: u64 = 8;
/// The mean of fewer pre-emptions says little.
const ENOUGH_PREEMPTIONS: u64 = 16;

/// A thread's part of the profile.
#[derive(Default)]
struct Known {
    /// By context.
    work: Vec<(u32, u64)>,
    waits: Vec<Wait>,
    /// How many of them there were, apart from those too short to have slept.
    timed_waits: u64,
    sleeps: Vec<Sleep>,
    /// The time for which it yielded the processor, by context.
    yields: Vec<(u32, u64)>,
}

struct Wait {
    metric: Metric,
    context: u32,
    ns: u64,
    /// The thread's longest wait for the same lock.
    longest_ns: u64,
}

/// The samples to be written, by thread, metric and context.
#[derive(Default)]
struct Parts(BTreeMap<(u32, i32, u32), u64>);

impl Parts {
    fn add(&mut self, thread: u32, metric: Metric, context: u32, ns: u64) {
        if ns > 0 {
            *self.0.entry((thread, metric as i32, context)).or_default() += ns;
        }
    }
}

/// The threads of one process that were sampled too little, and the samples that their threads had no time left for.
#[derive(Default)]
struct Pool {
    unexplained: Vec<(u32, u64)>,
    spare: Vec<Sleep>,
}

pub struct Inputs<'a> {
    pub arena: Arena<'a>,
    pub recording: &'a Recording<'a>,
    pub threads: &'a ThreadIndexes,
    pub tallies: &'a [Tally],
    pub sleeps: &'a [Sleep],
    pub binaries: &'a [Binary<'a>],
    pub loops: &'a Loops,
}

/// Call once the profile has its samples of work and of waiting.
pub fn write(inputs: &Inputs, builder: &mut Builder) {
    let (mut parts, mut pools) = (Parts::default(), BTreeMap::<u64, Pool>::new());
    let known = known(inputs, &builder.profile);
    divide_work(inputs, &builder.profile, &known, &mut parts);
    let ends = process_ends(inputs.arena, inputs.recording);
    for record in inputs.arena.records::<live::Thread>() {
        let Some(&thread) = inputs.threads.get(&record.id) else { continue };
        let end = record.process.id().and_then(|process| ends.get(&process)).copied();
        let open = end
            .filter(|_| record.started.get() != 0)
            .map_or(0, |end| end.saturating_sub(record.started.get()));
        let lifetime = amount(&record.lifetime) + open.min(inputs.recording.run.duration_ns);
        let pool = pools.entry(record.process.get()).or_default();
        divide_rest((thread, record), lifetime, &known[thread as usize], pool, &mut parts, builder);
    }
    let unobserved = builder.markers(UNOBSERVED, &[]);
    pools.into_values().for_each(|pool| share_pool(pool, unobserved, &mut parts));
    builder.profile.samples.extend(parts.0.into_iter().map(
        |((thread, metric, context), value)| Sample {
            metric,
            context,
            thread: Some(thread),
            value,
            ..Sample::default()
        },
    ));
}

fn known(inputs: &Inputs, profile: &Profile) -> Vec<Known> {
    let mut all = Vec::from_iter(profile.threads.iter().map(|_| Known::default()));
    let longest: FxHashMap<_, _> =
        profile.accounts.iter().map(|one| ((one.thread, one.lock), one.longest_wait_ns)).collect();
    for sample @ &Sample { context, value: ns, .. } in &profile.samples {
        let Some(thread) = sample.thread else { continue };
        match (sample.metric(), sample.lock) {
            (Metric::Work, _) => all[thread as usize].work.push((context, ns)),
            (Metric::Wait, Some(lock)) => {
                let metric = match profile.locks[lock as usize].class() {
                    Class::Condition => Metric::WallCondition,
                    _ => Metric::WallLock,
                };
                let longest_ns = longest.get(&(thread, lock)).copied().unwrap_or(0);
                all[thread as usize].waits.push(Wait { metric, context, ns, longest_ns });
            }
            _ => {}
        }
    }
    for account in &profile.accounts {
        all[account.thread as usize].timed_waits += account.waits.iter().skip(2).sum::<u64>();
    }
    for tally in inputs.tallies.iter().filter(|tally| tally.metric == live::Metric::Yield) {
        all[tally.thread as usize].yields.push((tally.context, tally.weight));
    }
    inputs.sleeps.iter().for_each(|&sleep| all[sleep.thread as usize].sleeps.push(sleep));
    all
}

/// What work in `context` is, by its loop, or else by its innermost function and instruction.
fn kind_of_work(profile: &Profile, inputs: &Inputs, context: u32) -> Metric {
    let frame = profile.frames[profile.contexts[context as usize].frame as usize];
    let function = &profile.functions[frame.function as usize];
    let binary = function.module.and_then(|module| inputs.binaries.get(module as usize));
    let spins = function.name.ends_with("sched_yield")
        || binary.is_some_and(|binary| binary.is_spinning(frame.address));
    let shape = inputs.loops.shape(profile, context);
    match () {
        () if function.name.ends_with("pthread_spin_lock")
            && super::is_agentless(inputs.arena)
            && (spins || shape.is_some()) =>
        {
            Metric::WallSpin
        }
        // The agent times the waits of these. Their other loops only retry an update, as each reader's unlock does.
        () if is_timed_lock_call(&function.name) => Metric::WallCompute,
        () if function.name.contains("lll_lock_wake") => Metric::WallOverhead,
        () if function.name.contains("lll_lock_wait")
            || shape.is_some_and(|shape| shape != LoopShape::Reads) =>
        {
            Metric::WallSpin
        }
        () if !spins && shape.is_none() => Metric::WallCompute,
        // The waits of these libraries are seen, and spin before they sleep.
        () if is_standard(
            &function.name,
            frame.file.map(|file| &*profile.files[file as usize]),
        ) && shape.is_none() =>
        {
            Metric::WallOverhead
        }
        () => Metric::WallSpin,
    }
}

fn divide_work(inputs: &Inputs, profile: &Profile, known: &[Known], parts: &mut Parts) {
    // A sample inside a hook has the context of its call.
    let yields = known.iter().flat_map(|own| &own.yields);
    let mut kinds = FxHashMap::from_iter(yields.map(|&(context, _)| (context, Metric::WallSpin)));
    for (own, thread) in known.iter().zip(0..) {
        for &(context, ns) in &own.work {
            let kind =
                *kinds.entry(context).or_insert_with(|| kind_of_work(profile, inputs, context));
            parts.add(thread, kind, context, ns);
        }
    }
}

fn divide_rest(
    (thread, record): (u32, Entry<live::Thread>),
    lifetime: u64,
    own: &Known,
    pool: &mut Pool,
    parts: &mut Parts,
    builder: &mut Builder,
) {
    let (work, waited) = (
        own.work.iter().map(|&(_, ns)| ns).sum::<u64>(),
        own.waits.iter().map(|wait| wait.ns).sum::<u64>(),
    );
    let (rest, not_work) = (lifetime.saturating_sub(work + waited), amount(&record.not_work));
    let runnable_in_waits = amount(&record.running_in_wait).saturating_sub(not_work).min(waited);
    let mut runnable = amount(&record.runnable).saturating_sub(runnable_in_waits).min(rest);

    let weights = Vec::from_iter(own.sleeps.iter().map(|sleep| sleep.weight));
    let sampled: u64 = weights.iter().sum();
    let asleep = if sampled == 0 { 0 } else { (rest - runnable).min(2 * sampled + SLACK_NS) };
    let shares = own.sleeps.iter().zip(apportion(asleep, &weights));
    pool.spare.extend(
        shares
            .clone()
            .map(|(&sleep, ns)| Sleep { weight: sleep.weight.saturating_sub(ns), ..sleep }),
    );

    // A thread that was already asleep when the observer attached may have had no turn at all.
    let fewest = u64::from(record.cpu.get() > 0 || record.switches.get() > 0);
    let is_dormant = (fewest..=DORMANT_TURNS + lifetime / 1_000_000_000)
        .contains(&amount(&record.turns))
        && work < lifetime / 100;
    for (sleep, ns) in shares {
        parts.add(thread, sleep.metric, sleep.context, ns);
        parts.add(thread, Metric::Dormant, sleep.context, if is_dormant { ns } else { 0 });
    }
    for &Wait { metric, context, ns, longest_ns } in &own.waits {
        parts.add(thread, metric, context, ns);
        // One wait for most of a thread's life is how many runtimes join another thread.
        let dormant = match metric {
            Metric::WallCondition if is_dormant => ns,
            Metric::WallCondition if longest_ns > lifetime / 4 * 3 => ns.min(longest_ns),
            _ => 0,
        };
        parts.add(thread, Metric::Dormant, context, dormant);
    }

    let left = rest - runnable - asleep;
    if amount(&record.observed) >= (lifetime / 2).max(SLACK_NS) {
        // The observer found the thread running, but it did no work.
        parts.add(
            thread,
            Metric::WallOverhead,
            builder.markers("[lockprof]", &[]),
            left.min(not_work),
        );
        runnable += left.saturating_sub(not_work);
    } else if left > 0 {
        pool.unexplained.push((thread, left));
    }
    // A small total is not worth a frame beneath each stack.
    let placed = if runnable < lifetime / 100 {
        Vec::new()
    } else {
        place_runnable(&record, own, runnable, builder)
    };
    for &(context, ns) in placed.iter().filter(|&&(_, ns)| ns > 0) {
        parts.add(thread, Metric::WallRunnable, builder.beneath(context, RUNNABLE), ns);
    }
    let unplaced = runnable - placed.iter().map(|&(_, ns)| ns).sum::<u64>();
    parts.add(thread, Metric::WallRunnable, builder.markers(RUNNABLE, &[]), unplaced);
}

/// A thread is without a processor where it has yielded, where it has woken, and where it was pre-empted at work. Unless
/// its pre-emptions were timed, each time that it left the processor is taken to have cost the same.
fn place_runnable(
    record: &live::Thread,
    own: &Known,
    mut left: u64,
    builder: &mut Builder,
) -> Vec<(u32, u64)> {
    let yields = Vec::from_iter(
        own.yields.iter().map(|&(context, ns)| (builder.beneath(context, YIELD), ns)),
    );
    let yielded = left.min(yields.iter().map(|&(_, ns)| ns).sum());
    let wakes = Vec::from_iter(own.sleeps.iter().map(|sleep| (sleep.context, sleep.weight)));
    let [switches, sleeps] = [&record.switches, &record.sleeps]
        .map(|count| amount(count).saturating_sub(own.timed_waits));
    let preemptions = switches.saturating_sub(sleeps);
    let waking = match amount(&record.timed_preemptions) {
        timed @ ENOUGH_PREEMPTIONS.. => {
            let preempted = amount(&record.timed_preempted) as f64 * preemptions.max(timed) as f64
                / timed as f64;
            (left - yielded).saturating_sub(preempted as u64)
        }
        _ => apportion(left - yielded, &[sleeps, preemptions])[0],
    };
    let mut placed = Vec::new();
    for (places, most) in [(&yields, yielded), (&wakes, waking), (&own.work, left)] {
        let shares =
            apportion(left.min(most), &Vec::from_iter(places.iter().map(|&(_, weight)| weight)));
        left -= shares.iter().sum::<u64>();
        placed.extend(places.iter().map(|&(context, _)| context).zip(shares));
    }
    placed
}

/// A short thread that the observer happens to see has a sample that outweighs its life. That sample
/// stands for the other short threads of its process.
fn share_pool(Pool { unexplained, spare }: Pool, unobserved: u32, parts: &mut Parts) {
    let weights = Vec::from_iter(spare.iter().map(|sleep| sleep.weight));
    let total = unexplained.iter().map(|&(_, ns)| ns).sum::<u64>().min(weights.iter().sum());
    let mut shares = Vec::from_iter(spare.into_iter().zip(apportion(total, &weights)));
    for (thread, mut left) in unexplained {
        while let Some((sleep, share)) = shares.last_mut().filter(|_| left > 0) {
            let ns = left.min(*share);
            parts.add(thread, sleep.metric, sleep.context, ns);
            (left, *share) = (left - ns, *share - ns);
            shares.pop_if(|&mut (_, share)| share == 0);
        }
        parts.add(thread, Metric::WallOther, unobserved, left);
    }
}
