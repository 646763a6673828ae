//! Choosing between perf events and the timer.

use anyhow::{Result, bail};
use lockprof_profile::live::Sampler;

use crate::arguments::{self, Record};
use crate::text::{cause, say};

/// The usual tick. A timer cannot fire more often.
const TICK_NS: u64 = 4_000_000;
/// From this version of Linux, a CPU timer's signal is raised on the way back to user code, and so
/// cannot interrupt a system call.
const QUIET_TIMERS: [u32; 2] = [5, 11];

pub fn choose(wanted: arguments::Sampler) -> Result<Sampler> {
    if wanted == arguments::Sampler::Timer {
        return Ok(Sampler::Timer);
    }
    let Some(refusal) = lockprof_agent::perf_refusal() else { return Ok(Sampler::Perf) };
    let refusal = format!("the kernel refuses perf events ({})", cause(&refusal));
    if wanted == arguments::Sampler::Perf {
        bail!("{refusal}; use --sampler timer, or set kernel.perf_event_paranoid to 2 or less");
    }
    say(format_args!("{refusal}, so work is sampled by a timer; blame and wait are unaffected"));
    Ok(Sampler::Timer)
}

/// Whether the timer would do as well as a perf event, for the threads to which it is much cheaper.
pub fn may_change(options: &Record) -> bool {
    options.sampler == arguments::Sampler::Auto
        && options.period_ns() >= TICK_NS
        && has_quiet_timers()
}

pub fn has_quiet_timers() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    release.split(['.', '-']).map_while(|part| part.parse::<u32>().ok()).ge(QUIET_TIMERS)
}
