//! Following each lock from one window to the next, with a short history of its waiting.

use std::collections::VecDeque;

use lockprof_analysis::pairing::{self, Between, LockIdentity};

/// How many refreshes a trend covers.
pub const LENGTH: usize = 16;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const NO_WAITING: char = '·';

/// Stands for one lock for as long as it has waiting in its trend.
pub type Key = u64;

/// The mean number of threads that waited for a lock in each window, oldest first.
#[derive(Clone, Default)]
pub struct Trend(VecDeque<f64>);

impl Trend {
    fn push(&mut self, waiters: f64) {
        if self.0.len() == LENGTH {
            self.0.pop_front();
        }
        self.0.push_back(waiters);
    }

    fn highest(&self) -> f64 {
        self.0.iter().copied().fold(0.0, f64::max)
    }

    /// [`LENGTH`] columns, scaled to the highest value.
    pub fn sparkline(&self) -> String {
        let bar = |&waiters: &f64| match waiters > 0.0 {
            true => BARS[(waiters / self.highest() * (BARS.len() - 1) as f64).round() as usize],
            false => NO_WAITING,
        };
        format!("{:>LENGTH$}", String::from_iter(self.0.iter().map(bar)))
    }
}

pub struct Followed {
    pub key: Key,
    pub trend: Trend,
    pub identity: LockIdentity,
}

#[derive(Default)]
pub struct Trends {
    locks: Vec<Followed>,
    keys_given: Key,
}

impl Trends {
    /// Adds a window's locks, each with its mean number of waiters. Returns them in the same order, and then
    /// those that have waiting only earlier in their trends.
    pub fn add(&mut self, locks: Vec<(LockIdentity, f64)>) -> &[Followed] {
        let (identities, waiters): (Vec<_>, Vec<_>) = locks.into_iter().unzip();
        // A heap lock is named after its busiest place, which can change from one window to the next.
        let known = Vec::from_iter(self.locks.iter().map(|lock| lock.identity.clone()));
        let partners = pairing::pair(&known, &identities, Between::Runs);
        let mut earlier = Vec::from_iter(self.locks.drain(..).map(Some));
        for ((identity, waiters), partner) in identities.into_iter().zip(waiters).zip(partners) {
            let (key, mut trend) = match partner.and_then(|index| earlier[index].take()) {
                Some(lock) => (lock.key, lock.trend),
                None => {
                    self.keys_given += 1;
                    (self.keys_given, Trend::default())
                }
            };
            trend.push(waiters);
            self.locks.push(Followed { key, trend, identity });
        }
        for mut quiet in earlier.into_iter().flatten() {
            quiet.trend.push(0.0);
            self.locks.extend((quiet.trend.highest() > 0.0).then_some(quiet));
        }
        &self.locks
    }
}

#[cfg(test)]
mod tests {
    use lockprof_profile::file::{Lock, Profile};

    use super::*;

    fn add(trends: &mut Trends, locks: &[(&str, f64)]) -> Vec<(Key, String)> {
        let lock = |&(name, _): &(&str, f64)| Lock { name: name.into(), ..Lock::default() };
        let profile = Profile { locks: locks.iter().map(lock).collect(), ..Profile::default() };
        let identities = pairing::identities(&profile).into_iter();
        let all = trends.add(identities.zip(locks.iter().map(|lock| lock.1)).collect());
        all.iter().map(|one| (one.key, one.trend.sparkline().trim().into())).collect()
    }

    #[test]
    fn a_lock_keeps_its_key_until_its_trend_is_empty() {
        let mut trends = Trends::default();
        add(&mut trends, &[("a", 7.0), ("b", 0.1)]);
        let swapped = add(&mut trends, &[("b", 7.0), ("a", 3.0)]);
        assert_eq!(swapped, [(2, "▁█".into()), (1, "█▄".into())]);
        assert_eq!(add(&mut trends, &[("a", 7.0)]), [(1, "█▄█".into()), (2, "▁█·".into())]);
        (0..LENGTH).for_each(|_| _ = add(&mut trends, &[("a", 1.0)]));
        assert_eq!(add(&mut trends, &[("a", 1.0)]), [(1, "█".repeat(LENGTH))]);
    }
}
