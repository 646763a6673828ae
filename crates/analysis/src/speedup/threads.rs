//! What the model needs to know of each thread of a run. Times are nanoseconds.

use lockprof_profile::file::{Class, Metric, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::roles::Roles;
use crate::stacks::Numbering;
use crate::time::JOINS;

/// The starts of the markers for sleep that ends when input arrives.
const INPUT: [&str; 10] = [
    "[epoll_wait",
    "[poll",
    "[select",
    "[accept",
    "[recv",
    "[read socket",
    "[read pipe",
    "[read /dev/pts",
    "[read eventfd",
    "[message queue",
];

/// A thread's dealings with one lock.
#[derive(Clone, Copy, Default)]
pub struct Use {
    pub wait: f64,
    pub overhead: f64,
    pub blame: f64,
    pub hold: f64,
    /// The work inside its sections that may be cache misses.
    pub shared_data: f64,
    pub acquisitions: f64,
}

#[derive(Default)]
pub struct Thread {
    pub index: usize,
    pub start: u64,
    pub end: u64,
    pub is_main: bool,
    /// Threads that do the same job have the same number. They wait for locks at the same place most, and are both
    /// main threads or both not.
    pub job: usize,
    pub life: f64,
    pub work: f64,
    /// For a time, for I/O, or for something unknown.
    pub asleep: f64,
    /// The parts of that which are waiting for input, and other I/O.
    pub input: f64,
    pub io: f64,
    pub joining: f64,
    /// Waiting for most of its life, which is how many runtimes join a thread.
    pub dormant: f64,
    pub runnable: f64,
    /// `None` stands for overhead whose lock is not known.
    pub locks: FxHashMap<Option<u32>, Use>,
    /// Its waits for each condition, barrier or semaphore, and its blame for those of others.
    pub conditions: FxHashMap<u32, Use>,
}

pub fn read(profile: &Profile, roles: &Roles) -> Vec<Thread> {
    let duration = profile.runs[0].duration_ns;
    let mut threads =
        Vec::from_iter(profile.threads.iter().enumerate().map(|(index, one)| Thread {
            index,
            start: one.started_ns.min(duration),
            end: if one.ended_ns == 0 { duration } else { one.ended_ns.min(duration) },
            is_main: one.pid == one.tid,
            ..Thread::default()
        }));
    let site = |context| profile.contexts[roles.site(profile, context) as usize].frame;
    let mut places = vec![FxHashMap::<u32, u64>::default(); threads.len()];
    for sample in &profile.samples {
        let Some(index) = sample.thread.map(|thread| thread as usize) else { continue };
        add(&mut threads[index], profile, sample);
        let is_for_lock = sample
            .lock
            .is_some_and(|lock| profile.locks[lock as usize].class() != Class::Condition);
        if is_for_lock && matches!(sample.metric(), Metric::Wait | Metric::Blame) {
            *places[index]
                .entry(profile.frames[site(sample.context) as usize].function)
                .or_default() += sample.value;
        }
    }
    for account in &profile.accounts {
        if profile.locks[account.lock as usize].class() != Class::Condition {
            let one = threads[account.thread as usize].locks.entry(Some(account.lock)).or_default();
            one.acquisitions += (account.contended + account.uncontended) as f64;
            one.hold += account.hold_ns as f64;
        }
    }
    let mut jobs = Numbering::default();
    for (thread, places) in threads.iter_mut().zip(places) {
        let place = places.into_iter().map(|(function, ns)| (ns, function)).max();
        thread.job = jobs.of((thread.is_main, place.map(|(_, function)| function)));
    }
    threads
}

fn add(thread: &mut Thread, profile: &Profile, sample: &Sample) {
    use Metric::*;
    let (metric, ns) = (sample.metric(), sample.value as f64);
    let leaf = profile.frames[profile.contexts[sample.context as usize].frame as usize];
    let name = &*profile.functions[leaf.function as usize].name;
    thread.life += if crate::Measure::Wall.includes(metric) { ns } else { 0.0 };
    match metric {
        Work => thread.work += ns,
        Dormant => thread.dormant += ns,
        WallRunnable => thread.runnable += ns,
        WallOther if JOINS.contains(&name) => thread.joining += ns,
        WallIo | WallSleep | WallUnknownLock | WallOther => {
            thread.asleep += ns;
            if metric == WallIo {
                let is_input = INPUT.iter().any(|one| name.starts_with(one));
                *if is_input { &mut thread.input } else { &mut thread.io } += ns;
            }
        }
        Wait | Blame | Overhead | SharedData => {
            let one = match sample.lock {
                Some(lock) if profile.locks[lock as usize].class() == Class::Condition => {
                    thread.conditions.entry(lock).or_default()
                }
                lock => thread.locks.entry(lock).or_default(),
            };
            *match metric {
                Wait => &mut one.wait,
                Blame => &mut one.blame,
                Overhead => &mut one.overhead,
                _ => &mut one.shared_data,
            } += ns;
        }
        _ => {}
    }
}
