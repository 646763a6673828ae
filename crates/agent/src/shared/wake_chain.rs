//! Sharing the blame for a futex wait among all the holders that came before the waiter in a queue.
//!
//! In parking_lot and abseil, each waiter sleeps on a word of its own, and a release wakes only the
//! first in line. In Rust's `RwLock`, readers sleep on one word while writers pass the lock along
//! through the next word. In both, the thread that ends a wait is only the last of the holders that
//! caused it. So each wake is kept as a [`Wake`], linked to the wake before it, and a wait is
//! shared among the wakes that it spans. Only function names can tell whether a futex is of this
//! sort, so the analysis chooses between this attribution and blaming the last waker alone.
//!
//! A thread overwrites its old [`Wake`]s without telling their readers. A reader checks a wake's
//! time before and after reading it, as in a sequence lock: the fences order the other fields
//! between those two reads.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, fence};

use lockprof_profile::live::{Id, Node, Thread};

use super::address::LockAddress;
use crate::os::ClearedAtFork;

const WAKES_PER_THREAD: usize = 32;
const LONGEST_QUEUE: usize = 256;
const LATEST_WAKE_BITS: u32 = 10;

/// The latest wake of each futex word, by a hash of its address. Wakes are never freed.
pub static LATEST_WAKES: ClearedAtFork<[AtomicPtr<Wake>; 1 << LATEST_WAKE_BITS]> =
    ClearedAtFork([const { AtomicPtr::new(std::ptr::null_mut()) }; _]);

/// A futex, as far as the agent can tell one sort from another.
#[derive(Clone, Copy)]
pub struct FutexWord {
    pub address: LockAddress,
    /// The value that its waiter passes to `FUTEX_WAIT`.
    pub expected: u64,
}

impl FutexWord {
    fn may_share_a_lock_with(self, other: Self) -> bool {
        let may_be_own = |word: Self| word.expected <= 1;
        may_be_own(self) && may_be_own(other)
            || self.address.bits().abs_diff(other.address.bits()) <= 4
    }
}

/// A thread and the context in which it woke another.
pub type Waker = (Id<Thread>, Id<Node>);

#[derive(Default)]
pub struct Wake {
    /// When the wake happened. Zero while these fields are being written.
    at: AtomicU64,
    word: AtomicU64,
    waker: [AtomicU64; 2],
    /// The fields of the [`Link`] to the wake before this one.
    earlier: AtomicPtr<Wake>,
    earlier_at: AtomicU64,
    resumed: AtomicU64,
}

/// The latest wake that a thread made or was woken by, and when it could run after that.
#[derive(Clone, Copy)]
struct Link {
    wake: &'static Wake,
    at: u64,
    resumed: u64,
}

impl Link {
    /// The wake's waker and the link before it, unless the wake has been reused.
    fn follow(self) -> Option<(Waker, Option<Self>)> {
        let wake = self.wake;
        let [thread, node] = wake.waker.each_ref().map(|id| id.load(Relaxed));
        // SAFETY: it is null or a wake, and wakes are never freed.
        let earlier = unsafe { wake.earlier.load(Relaxed).as_ref() }.map(|earlier| Self {
            wake: earlier,
            at: wake.earlier_at.load(Relaxed),
            resumed: wake.resumed.load(Relaxed),
        });
        fence(Acquire);
        let waker = Id::from_bits(thread).zip(Id::from_bits(node))?;
        (wake.at.load(Relaxed) == self.at).then_some((waker, earlier))
    }
}

pub struct WakeChain {
    wakes: &'static [Wake; WAKES_PER_THREAD],
    next: usize,
    /// The thread's latest link, with the futex word of that wake.
    link: Option<(Link, FutexWord)>,
}

impl WakeChain {
    pub fn new() -> Self {
        Self { wakes: Box::leak(Box::default()), next: 0, link: None }
    }

    pub fn unlink(&mut self) {
        self.link = None;
    }

    /// The thread has slept on `word` from `since` until `now`.
    pub fn resume(&mut self, word: FutexWord, since: u64, now: u64) {
        // SAFETY: it is null or a wake, and wakes are never freed.
        let wake =
            unsafe { LATEST_WAKES[word.address.hash(LATEST_WAKE_BITS)].load(Acquire).as_ref() };
        let link = wake.map(|wake| Link { wake, at: wake.at.load(Acquire), resumed: now });
        self.link = link
            .filter(|link| link.at >= since && link.wake.word.load(Relaxed) == word.address.bits())
            .zip(Some(word));
    }

    /// The thread is about to wake `word`, at the time `at`.
    pub fn add_wake(&mut self, word: FutexWord, at: u64, waker: Waker) {
        let link =
            self.link.filter(|&(_, last)| word.may_share_a_lock_with(last)).map(|(link, _)| link);
        let wake = &self.wakes[self.next];
        self.next = (self.next + 1) % WAKES_PER_THREAD;
        wake.at.store(0, Relaxed);
        fence(Release);
        wake.word.store(word.address.bits(), Relaxed);
        wake.waker[0].store(waker.0.bits(), Relaxed);
        wake.waker[1].store(waker.1.bits(), Relaxed);
        let earlier = link.map_or(std::ptr::null(), |link| link.wake);
        wake.earlier.store(earlier.cast_mut(), Relaxed);
        wake.earlier_at.store(link.map_or(0, |link| link.at), Relaxed);
        wake.resumed.store(link.map_or(0, |link| link.resumed), Relaxed);
        wake.at.store(at, Release);
        LATEST_WAKES[word.address.hash(LATEST_WAKE_BITS)]
            .store(std::ptr::from_ref(wake).cast_mut(), Release);
        self.link = Some((Link { wake, at, resumed: at }, word));
    }

    /// Shares the time from `since` to the thread's latest wake among the holders in it, latest
    /// first. What is left over is hand-off.
    pub fn holders(&self, since: u64) -> impl Iterator<Item = (Waker, u64)> + use<> {
        let mut next = self.link.and_then(|(link, _)| Some((link.at, link.follow()?)));
        let mut steps = 0;
        std::iter::from_fn(move || {
            let (end, (waker, earlier)) = next.take()?;
            steps += 1;
            let earlier = earlier.filter(|link| link.resumed > since && steps < LONGEST_QUEUE);
            next = earlier.and_then(|link| Some((link.at, link.follow()?)));
            let start = earlier.filter(|_| next.is_some()).map_or(since, |link| link.resumed);
            Some((waker, end.saturating_sub(start)))
        })
    }
}

#[test]
fn the_last_in_a_queue_blames_each_holder_for_its_turn() {
    use lockprof_profile::live::LockKind;

    let word = |number: usize| FutexWord {
        address: LockAddress::new(LockKind::Futex, (number * 64) as *const u8),
        expected: 1,
    };
    let waker = |number| (Id::from_bits(number).unwrap(), Id::from_bits(number).unwrap());
    let [mut first, mut second, mut third] = [(); 3].map(|()| WakeChain::new());
    first.add_wake(word(2), 1000, waker(1));
    second.resume(word(2), 100, 1050);
    second.add_wake(word(3), 1060, waker(2));
    third.resume(word(3), 200, 1100);
    third.add_wake(word(4), 1120, waker(3));

    let shares = |since| Vec::from_iter(third.holders(since).map(|(who, ns)| (who.0.bits(), ns)));
    assert_eq!(shares(300), [(3, 20), (2, 10), (1, 700)]);
    assert_eq!(shares(1110), [(3, 10)]);
    (0..WAKES_PER_THREAD as u64).for_each(|later| first.add_wake(word(5), 2000 + later, waker(1)));
    assert_eq!(shares(300), [(3, 20), (2, 760)]);
}
