//! A thread's name, and the counts that change too slowly to be worth reading at every sample.

use lockprof_profile::live;

use super::family::ticks_to_ns;
use crate::task::Task;

/// The time between two readings doubles from the first of these to the second.
const GAPS_NS: (u64, u64) = (20_000_000, 2_000_000_000);

#[derive(Default)]
pub struct Counts {
    /// Its sleeps, all its switches, and its processor time in user code and in the kernel.
    last: Option<[u64; 4]>,
    /// The same two times, since the first reading.
    times: [u64; 2],
    gap: u64,
    next_reading: u64,
}

impl Counts {
    pub fn is_due(&self, now: u64) -> bool {
        now >= self.next_reading
    }

    /// If samples do not see the kernel, `needs_kernel` asks for the time there.
    pub fn update(&mut self, task: &Task, record: &live::Thread, needs_kernel: bool) -> Option<()> {
        self.gap = (2 * self.gap).clamp(GAPS_NS.0, GAPS_NS.1);
        self.next_reading = crate::now() + self.gap;
        let (status, stat) = (task.details()?, task.status()?);
        record.set_name(crate::task::padded(&stat.comm));
        let sleeps = status.voluntary_ctxt_switches?;
        let now = [
            sleeps,
            sleeps + status.nonvoluntary_ctxt_switches?,
            ticks_to_ns(stat.utime),
            ticks_to_ns(stat.stime),
        ];
        let before = self.last.replace(now)?;
        let [sleeps, switches, user, kernel] =
            std::array::from_fn(|at| now[at].saturating_sub(before[at]));
        record.sleeps.add(sleeps);
        record.switches.add(switches);
        self.times = [self.times[0] + user, self.times[1] + kernel];
        // Some kernels keep no scheduler's totals.
        if task.lacks_totals() {
            record.cpu.add(user + kernel);
        }
        let share = self.times[1] as f64 / (self.times[0] + self.times[1]).max(1) as f64;
        record.in_kernel.set(if needs_kernel {
            (share * record.cpu.get() as f64) as u64
        } else {
            0
        });
        Some(())
    }
}
