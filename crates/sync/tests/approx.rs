//! The policies, against counts that the tests keep for themselves.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{scope, sleep, yield_now};
use std::time::{Duration, Instant};

use lockprof_sync::approx::{Condvar, Counts, Lock, Mutex, Policy, Section, Setting};

fn section(name: &'static str, policy: Policy) -> Section {
    let section = Section::new(name);
    section.set_policy(policy).unwrap();
    section
}

#[test]
fn rates_are_met_and_counted_and_exclusion_holds() {
    // More threads than have rows of their own.
    const THREADS: u64 = 80;
    const ROUNDS: u64 = 2500;
    for (name, rate) in [("none", 0.0), ("few", 0.01), ("half", 0.5), ("most", 0.93), ("all", 1.0)]
    {
        let (section, total) = (section(name, Policy::Rate(rate)), Mutex::new(0));
        let member = || {
            let round = |_: &u64| {
                *total.lock() += 1;
                section.lock(&total).map(|mut total| *total += 1).is_some()
            };
            (0..ROUNDS).filter(round).count() as u64
        };
        let entered: u64 = scope(|scope| {
            let threads: Vec<_> = (0..THREADS).map(|_| scope.spawn(member)).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        let (tries, rate) = (THREADS * ROUNDS, f64::from(rate));
        assert_eq!(total.into_inner(), tries + entered);
        assert_eq!(section.counts(), Counts { entered, skipped: tries - entered });
        let deviation = (rate * (1.0 - rate) / tries as f64).sqrt();
        assert!((1.0 - entered as f64 / tries as f64 - rate).abs() <= 6.0 * deviation, "{name}");
    }
}

#[test]
fn a_new_policy_takes_effect_at_once_whatever_came_before() {
    let (section, lock) = (Section::new("changing"), Mutex::new(()));
    let [never, always] = [0.0, 1.0].map(Policy::Rate);
    let idle = Policy::Counting(1.0);
    for policy in [never, always, idle, always, Policy::Rate(-0.0), idle, never, always, never] {
        section.set_policy(policy).unwrap();
        assert!((0..100).all(|_| section.lock(&lock).is_none() == (policy == always)), "{policy}");
    }
}

/// A lock that is always found taken, and is had after `wait` unless it is `shut`.
#[derive(Default)]
struct Busy {
    wait: Duration,
    shut: AtomicBool,
    waiting: AtomicUsize,
    /// The time limit of the latest timed wait.
    limit: Mutex<Duration>,
}

impl Lock for &Busy {
    type Guard = ();

    fn address(self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn try_lock(self) -> Option<()> {
        None
    }

    fn lock(self) {
        self.waiting.fetch_add(1, SeqCst);
        sleep(self.wait);
        while self.shut.load(SeqCst) {
            yield_now();
        }
        self.waiting.fetch_sub(1, SeqCst);
    }

    fn lock_until(self, deadline: Instant) -> Option<()> {
        let mut limit = self.limit.lock();
        *limit = (*limit).max(deadline.saturating_duration_since(Instant::now()));
        None
    }
}

#[test]
fn counting_skips_once_the_queue_has_reached_its_multiple_of_the_mean() {
    let (section, lock) = (section("counting", Policy::Counting(0.0)), Busy::default());
    // Nothing is skipped by a mean that is not known yet. Then it is a queue of one.
    assert!((0..8).all(|_| section.lock(&lock).is_some()));
    assert!((0..200).all(|_| section.lock(&lock).is_none()));

    section.set_policy(Policy::Counting(2.5)).unwrap();
    lock.shut.store(true, SeqCst);
    let (skipped, elsewhere) = scope(|scope| {
        for queue in 1..=3 {
            let waiter = scope.spawn(|| section.lock(&lock));
            while lock.waiting.load(SeqCst) < queue && !waiter.is_finished() {
                yield_now();
            }
        }
        let fourth = scope.spawn(|| section.lock(&lock));
        while lock.waiting.load(SeqCst) < 4 && !fourth.is_finished() {
            yield_now();
        }
        let elsewhere = section.lock(&Mutex::new(())).is_some();
        lock.shut.store(false, SeqCst);
        (fourth.join().unwrap().is_none(), elsewhere)
    });
    assert!(skipped && elsewhere);
    assert_eq!(section.counts(), Counts { entered: 12, skipped: 201 });
}

#[test]
fn a_time_limit_is_a_multiple_of_the_whole_wait_and_does_not_decay() {
    let wait = Duration::from_millis(1);
    let (section, lock) = (section("timed", Policy::Timed(0.25)), Busy { wait, ..Busy::default() });
    let start = Instant::now();
    assert!((0..8).all(|_| section.lock(&lock).is_some()));
    let entered = 8 + (0..4000).filter(|_| section.lock(&lock).is_some()).count() as u32;
    assert!((50..300).contains(&entered), "{entered}");
    let longest_mean = start.elapsed() / entered;

    *lock.limit.lock() = Duration::ZERO;
    (0..10).for_each(|_| _ = section.lock(&lock));
    let limit = *lock.limit.lock();
    assert!(limit > wait / 5 && limit < longest_mean, "{limit:?}");
}

#[test]
fn a_timed_wait_gives_up_on_a_real_lock_and_gets_a_free_one() {
    let (section, lock) = (section("real", Policy::Timed(0.5)), std::sync::Mutex::new(()));
    let teacher = Busy { wait: Duration::from_micros(200), ..Busy::default() };
    (0..8).for_each(|_| _ = section.lock(&teacher));
    let guard = section.lock(&lock).unwrap().unwrap();
    assert!(Lock::lock_until(&lock, Instant::now() + teacher.wait).is_none());
    scope(|scope| {
        let waiter = scope
            .spawn(|| Lock::lock_until(&lock, Instant::now() + Duration::from_secs(600)).is_some());
        drop(guard);
        assert!(waiter.join().unwrap());
    });
}

#[test]
fn sections_are_exact_until_told_and_share_by_name() {
    let (one, other, lock) = (Section::new("a,b"), Section::new(" a=b"), Mutex::new(()));
    assert!(one.lock(&lock).is_some() && one.policy() == Policy::Exact);
    other.set_policy(Policy::Rate(1.0)).unwrap();
    for bad in [
        Policy::Rate(1.5),
        Policy::Rate(f32::NAN),
        Policy::Timed(-1.0),
        Policy::Counting(f32::INFINITY),
    ] {
        assert!(one.set_policy(bad).is_err());
    }
    assert!(one.lock(&lock).is_none() && one.policy() == Policy::Rate(1.0));
}

#[test]
fn a_panic_leaves_the_mutex_usable_and_conditions_work() {
    let (lock, changed) = (Mutex::new(0), Condvar::new());
    scope(|scope| {
        let mut value = changed.wait_timeout(lock.lock(), Duration::from_millis(1)).0;
        let setter = scope.spawn(|| {
            let mut value = lock.lock();
            *value = 1;
            changed.notify_one();
            std::panic::resume_unwind(Box::new(()));
        });
        while *value == 0 {
            value = changed.wait(value);
        }
        assert!(setter.join().is_err() && lock.try_lock().is_none());
    });
    assert_eq!(lock.into_inner(), 1);
}

#[test]
fn settings_read_back_and_faults_are_named() {
    let setting: Setting =
        " b = Rate : 7 % ;a=timed:.5,\r\n*=counting:2,c=rate:0.335,d=exact,".parse().unwrap();
    assert_eq!(setting.to_string(), "*=counting:2,a=timed:0.5,b=rate:7%,c=rate:33.5%,d=exact");
    assert_eq!(setting.to_string().parse(), Ok(setting.clone()));
    assert_eq!(
        ["d", "e"].map(|name| setting.policy(name)),
        [Some(Policy::Exact), Some(Policy::Counting(2.0))]
    );
    for (text, words) in [
        ("rate:5%", "is not NAME=POLICY"),
        ("=rate:5%", "is not NAME=POLICY"),
        ("a=sometimes", "\"sometimes\" is not a policy"),
        ("a=exact:1", "is not a policy"),
        ("a=rate", "needs a number"),
        ("a=rate:30", "not from 0 to 1, or 0% to 100%"),
        ("a=rate:0,3", "\"3\" is not NAME=POLICY"),
        ("a=timed:nan", "not a number from 0 up"),
        ("a=exact,a=rate:1", "given twice"),
    ] {
        let error = text.parse::<Setting>().unwrap_err().to_string();
        assert!(error.contains(words), "{text}: {error}");
    }
}
