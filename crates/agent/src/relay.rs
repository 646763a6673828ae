//! Passing blame back along a queue.
//!
//! In parking_lot and abseil, each waiter sleeps on a word of its own, and a release wakes only the
//! first in line. In Rust's `RwLock`, readers sleep on one word while writers pass the lock along
//! by its neighbour. So the thread that ends a wait is the last of the holders behind it. Each wake is
//! therefore kept as a [`Turn`], linked to the turn before it, and a wait is shared among the turns
//! that it spans. Only names can tell whether a futex is of this sort, so the recorder chooses
//! between this account and the plain one.
//!
//! A turn's owner reuses it without notice. A reader checks its time before and after, as in a
//! sequence lock: the fences order the other fields between those two.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, fence};

use lockprof_profile::live::{Id, Node, Thread};

use crate::address::LockAddress;
use crate::sys::Pages;

const TURNS: usize = 32;
const LONGEST_QUEUE: usize = 256;
const MAILBOX_BITS: u32 = 10;

/// The latest turn that woke each word. Turns are never freed.
pub static MAILBOXES: Pages<[AtomicPtr<Turn>; 1 << MAILBOX_BITS]> =
    Pages([const { AtomicPtr::new(std::ptr::null_mut()) }; _]);

/// A futex, as far as the agent can tell one sort from another.
#[derive(Clone, Copy)]
pub struct Word {
    pub address: LockAddress,
    /// What its waiter expects.
    pub expected: u64,
}

impl Word {
    fn may_share_a_lock_with(self, other: Self) -> bool {
        let may_be_own = |word: Self| word.expected <= 1;
        may_be_own(self) && may_be_own(other)
            || self.address.bits().abs_diff(other.address.bits()) <= 4
    }
}

/// A thread and the context in which it woke another.
pub type Waker = (Id<Thread>, Id<Node>);

#[derive(Default)]
pub struct Turn {
    /// When the wake came. Zero while the turn is being written.
    at: AtomicU64,
    word: AtomicU64,
    waker: [AtomicU64; 2],
    /// The fields of the [`Link`] before it.
    earlier: AtomicPtr<Turn>,
    earlier_at: AtomicU64,
    resumed: AtomicU64,
}

/// The latest turn that a thread took or was woken by, and when it could run after that.
#[derive(Clone, Copy)]
struct Link {
    turn: &'static Turn,
    at: u64,
    resumed: u64,
}

impl Link {
    /// The turn's waker and the link before it, unless the turn has been reused.
    fn follow(self) -> Option<(Waker, Option<Self>)> {
        let turn = self.turn;
        let [thread, node] = turn.waker.each_ref().map(|id| id.load(Relaxed));
        // SAFETY: it is null or a turn, and turns are never freed.
        let earlier = unsafe { turn.earlier.load(Relaxed).as_ref() }.map(|earlier| Self {
            turn: earlier,
            at: turn.earlier_at.load(Relaxed),
            resumed: turn.resumed.load(Relaxed),
        });
        fence(Acquire);
        let waker = Id::from_bits(thread).zip(Id::from_bits(node))?;
        (turn.at.load(Relaxed) == self.at).then_some((waker, earlier))
    }
}

pub struct Relay {
    turns: &'static [Turn; TURNS],
    next: usize,
    /// With the word that it came by.
    link: Option<(Link, Word)>,
}

impl Relay {
    pub fn new() -> Self {
        Self { turns: Box::leak(Box::default()), next: 0, link: None }
    }

    pub fn unlink(&mut self) {
        self.link = None;
    }

    /// The thread has slept on `word` from `since` until `now`.
    pub fn resume(&mut self, word: Word, since: u64, now: u64) {
        // SAFETY: it is null or a turn, and turns are never freed.
        let turn = unsafe { MAILBOXES.0[word.address.hash(MAILBOX_BITS)].load(Acquire).as_ref() };
        let link = turn.map(|turn| Link { turn, at: turn.at.load(Acquire), resumed: now });
        self.link = link
            .filter(|link| link.at >= since && link.turn.word.load(Relaxed) == word.address.bits())
            .zip(Some(word));
    }

    /// The thread is about to wake `word`, at the time `at`.
    pub fn take_turn(&mut self, word: Word, at: u64, waker: Waker) {
        let link =
            self.link.filter(|&(_, last)| word.may_share_a_lock_with(last)).map(|(link, _)| link);
        let turn = &self.turns[self.next];
        self.next = (self.next + 1) % TURNS;
        turn.at.store(0, Relaxed);
        fence(Release);
        turn.word.store(word.address.bits(), Relaxed);
        turn.waker[0].store(waker.0.bits(), Relaxed);
        turn.waker[1].store(waker.1.bits(), Relaxed);
        let earlier = link.map_or(std::ptr::null(), |link| link.turn);
        turn.earlier.store(earlier.cast_mut(), Relaxed);
        turn.earlier_at.store(link.map_or(0, |link| link.at), Relaxed);
        turn.resumed.store(link.map_or(0, |link| link.resumed), Relaxed);
        turn.at.store(at, Release);
        MAILBOXES.0[word.address.hash(MAILBOX_BITS)]
            .store(std::ptr::from_ref(turn).cast_mut(), Release);
        self.link = Some((Link { turn, at, resumed: at }, word));
    }

    /// Shares the time from `since` to the thread's latest turn among the holders in it, latest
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

    let word = |number: usize| Word {
        address: LockAddress::new(LockKind::Futex, (number * 64) as *const u8),
        expected: 1,
    };
    let waker = |number| (Id::from_bits(number).unwrap(), Id::from_bits(number).unwrap());
    let [mut first, mut second, mut third] = [(); 3].map(|()| Relay::new());
    first.take_turn(word(2), 1000, waker(1));
    second.resume(word(2), 100, 1050);
    second.take_turn(word(3), 1060, waker(2));
    third.resume(word(3), 200, 1100);
    third.take_turn(word(4), 1120, waker(3));

    let shares = |since| Vec::from_iter(third.holders(since).map(|(who, ns)| (who.0.bits(), ns)));
    assert_eq!(shares(300), [(3, 20), (2, 10), (1, 700)]);
    assert_eq!(shares(1110), [(3, 10)]);
    (0..TURNS as u64).for_each(|later| first.take_turn(word(5), 2000 + later, waker(1)));
    assert_eq!(shares(300), [(3, 20), (2, 760)]);
}
