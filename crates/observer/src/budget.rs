//! Spacing the rounds of samples so that they take a fixed share of one processor.

use std::time::Duration;

use nix::time::ClockId;

/// The share for a program with few threads, and the most for one with many.
const SHARES: (f64, f64) = (0.007, 0.022);
/// The least share for a program that has no agent, since the samples are then all that is known of it.
const AGENTLESS_SHARE: f64 = 0.014;
/// The share grows with the number of threads between these counts.
const THREADS: (usize, usize) = (32, 512);
/// What the observer may spend ahead of its share, so that a short run still gets samples.
const MOST_CREDIT_NS: f64 = 4e6;
/// The mean pause is kept between these, so that one slow round leaves no long gap. With many threads, where
/// every round is slow, it may be twice the most.
const PAUSES_NS: (f64, f64) = (3e6, 100e6);
/// A debt is paid off over about this many rounds.
const REPAYMENT_ROUNDS: f64 = 16.0;
/// Each sample of a lock's holder earns this much more time, until there have been this many. Later ones earn less.
const EARNINGS: (f64, f64) = (400e3, 3000.0);
/// What may be spent on top of that, once, while threads are waiting for locks. A short run then gets enough samples.
const RESERVE_NS: f64 = 80e6;

pub struct Budget {
    least_share: f64,
    reserve_ns: f64,
    resolved: u64,
    /// The clock and the observer's processor time at the last pause.
    last: (u64, u64),
    credit_ns: f64,
    random: fastrand::Rng,
}

impl Budget {
    pub fn new(has_agent: bool) -> Self {
        Self {
            least_share: if has_agent { SHARES.0 } else { AGENTLESS_SHARE },
            reserve_ns: RESERVE_NS,
            resolved: 0,
            last: clocks(),
            credit_ns: MOST_CREDIT_NS,
            random: fastrand::Rng::new(),
        }
    }

    /// How long to sleep now. It varies, so that it cannot keep step with a program's own period.
    pub fn pause(&mut self, threads: usize, resolved: u64, is_contended: bool) -> Duration {
        let new = resolved - std::mem::replace(&mut self.resolved, resolved);
        self.credit_ns += new as f64 * EARNINGS.0 * (EARNINGS.1 / resolved.max(1) as f64).min(1.0);
        if is_contended {
            let drawn = (MOST_CREDIT_NS - self.credit_ns).clamp(0.0, self.reserve_ns);
            (self.credit_ns, self.reserve_ns) = (self.credit_ns + drawn, self.reserve_ns - drawn);
        }
        let (before, now) = (self.last, clocks());
        self.last = now;
        let mean = self.mean_pause_ns(threads, now.0 - before.0, now.1 - before.1);
        Duration::from_nanos((mean * (0.5 + self.random.f64())) as u64)
    }

    fn mean_pause_ns(&mut self, threads: usize, elapsed_ns: u64, spent_ns: u64) -> f64 {
        let growth = (threads.clamp(THREADS.0, THREADS.1) - THREADS.0) as f64
            / (THREADS.1 - THREADS.0) as f64;
        let share = self.least_share + growth * (SHARES.1 - self.least_share);
        self.credit_ns =
            (self.credit_ns + share * elapsed_ns as f64 - spent_ns as f64).min(MOST_CREDIT_NS);
        // The pause follows the debt and not the last round, whose cost depends on what it found.
        (-self.credit_ns / share / REPAYMENT_ROUNDS)
            .clamp(PAUSES_NS.0, (1.0 + growth) * PAUSES_NS.1)
    }
}

/// Asks the scheduler to run the calling thread as soon as its pause ends. A thread that waits its turn mostly gets a
/// processor just as another goes to sleep, and so finds the starts of waits too often. Linux 6.12 and later favour a
/// thread that wants a short time slice.
pub fn wake_promptly() {
    const SHORTEST_SLICE_NS: u64 = 100_000;
    // SAFETY: the struct is made of numbers, and the kernel reads and writes no more than its size.
    unsafe {
        let mut own: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut own, size_of_val(&own), 0) == 0
            && own.sched_policy == libc::SCHED_OTHER as u32
        {
            own.sched_runtime = SHORTEST_SLICE_NS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const own, 0);
        }
        libc::prctl(libc::PR_SET_TIMERSLACK, 1000);
    }
}

fn clocks() -> (u64, u64) {
    (crate::now(), crate::read_clock(ClockId::CLOCK_THREAD_CPUTIME_ID))
}

#[test]
fn rounds_of_any_cost_settle_at_the_share() {
    for (threads, round_ns, share) in
        [(16, 60_000, SHARES.0), (16, 400_000, SHARES.0), (10_000, 900_000, SHARES.1)]
    {
        let (mut budget, mut pause, mut elapsed) = (Budget::new(true), 0, 0);
        for _ in 0..5000 {
            pause = budget.mean_pause_ns(threads, pause + round_ns, round_ns) as u64;
            elapsed += pause + round_ns;
        }
        let taken = 5000.0 * round_ns as f64 / elapsed as f64;
        assert!((taken / share - 1.0).abs() < 0.05, "{threads} {round_ns}: {taken}");
    }
}
