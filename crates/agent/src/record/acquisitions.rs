//! Sampled acquisitions, from which come the estimates of how often and how long locks are held.

use lockprof_profile::live::{Account, Entry, Metric, Word};

use super::rate_limiter::AcquisitionGaps;
use super::{Recorder, Site, hold_times};
use crate::shared::address::LockAddress;
use crate::shared::lock_index::LOCK_INDEX;

/// Once a thread has taken a lock this often, one in this many sampled acquisitions is unwound.
const STRIDE: u64 = 16;

/// Both counts carry over to the slot's next thread.
pub struct Acquisitions {
    gaps: AcquisitionGaps,
    /// How many acquisitions the next sampled one will stand for.
    gap: u32,
    /// How many of those were left when the thread's own countdown was last copied here.
    pub countdown: i32,
}

impl Acquisitions {
    pub fn new() -> Self {
        Self { gaps: AcquisitionGaps::default(), gap: 1, countdown: 1 }
    }
}

/// A sampled attempt on a lock, and how many it stands for.
#[derive(Clone, Copy)]
pub struct Attempt {
    account: Entry<'static, Account>,
    count: u64,
    /// Its context's weight, if it was unwound, and how many that stands for.
    unwound: Option<(&'static Word, u64)>,
}

impl Recorder {
    /// How many acquisitions the thread is to make until its next sampled one.
    pub fn countdown(&self) -> i32 {
        self.acquisitions.countdown
    }

    /// Unwinds before the attempt, which keeps the unwind out of the critical section.
    pub fn sample_acquisition(&mut self, site: Site) -> Option<Attempt> {
        self.note_risk(site, Metric::Nests);
        let next = self.acquisitions.gaps.next_gap(&mut self.random);
        let count = std::mem::replace(&mut self.acquisitions.gap, next).into();
        self.acquisitions.countdown = next as i32;

        let familiar = self.known_account(LOCK_INDEX.find(site.lock), |account| {
            account.acquisitions.get() >= STRIDE
        });
        let stride = if familiar.is_some() { STRIDE } else { 1 };
        let sample = (self.random.below(stride) == 0)
            .then(|| self.sample(site, Metric::Acquire, None, None))
            .flatten();
        let account = sample.map(|sample| sample.account).or(familiar)?;
        if sample.is_some_and(|sample| sample.weight.get() == 0) {
            hold_times::resume_timing(&account);
        }
        Some(Attempt {
            account,
            count,
            unwound: sample.map(|sample| (sample.weight, count * stride)),
        })
    }

    /// Records one acquisition with its stack, whatever the rate of sampling.
    pub fn note_acquisition(&mut self, site: Site) {
        if let Some(sample) = self.sample(site, Metric::Acquire, None, None) {
            sample.account.acquisitions.add(1);
            sample.weight.add(1);
        }
    }

    /// Counts an attempt that has taken `lock`, and may start to time the hold.
    pub fn confirm(&mut self, attempt: Attempt, lock: LockAddress, waited: bool) {
        let Attempt { account, count, unwound } = attempt;
        account.acquisitions.add(count);
        if waited {
            hold_times::resume_timing(&account);
        } else if let Some((weight, count)) = unwound {
            weight.add(count);
        }
        let holds = &self.slot.holds;
        let is_outermost = holds.depth_of(lock) == 1;
        if let Some(timer) = is_outermost.then(|| self.start_timer(account, count)).flatten() {
            holds.annotate(lock, |note| note.timer = Some(timer));
        }
    }
}
