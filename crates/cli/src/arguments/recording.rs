//! The options of the commands that make a profile.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};

use super::DEFAULT_PROFILE;

const MAX_TABLE_MIB: u64 = lockprof_profile::live::MAX_BYTES as u64 >> 20;
const MAX_SECONDS: f64 = 1e9;

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof record -- ./app --threads 8
  lockprof record --delay 10 --duration 1m -- ./server
  lockprof record -p 1234 --duration 30
  mpirun -n 4 lockprof record -o profiles/%h-%r.data -- ./solver")]
pub struct Record {
    /// Record this running process and its descendants from outside, until --duration, Ctrl-C or its exit
    #[arg(short, long, value_name = "PID", conflicts_with_all = ["command", "order", "no_observer", "sampler", "linger"])]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pub pid: Option<u32>,
    /// Where to write the profile, with %h for the host, %p for lockprof's process id and %r for the
    /// MPI or Slurm rank; an earlier one is kept as FILE.old [default: lockprof.data, or
    /// lockprof-ranks/%r.data in a job of several ranks]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Samples of work per second of a thread's processor time
    // Not a round number, so that it does not keep step with a program's own timers.
    #[arg(short = 'F', long, value_name = "HZ", default_value_t = 249)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=10_000))]
    pub frequency: u64,
    /// What takes the samples
    #[arg(long, value_enum, default_value_t)]
    pub sampler: Sampler,
    /// Log the order of acquisitions, for `report --fairness`; this slows every one of them
    #[arg(long)]
    pub order: bool,
    /// Keep individual waits and holds, for `export perfetto` and for --from and --to
    #[arg(long)]
    pub timeline: bool,
    /// Load nothing into the program, and record it from outside as -p does; all figures are then sampled
    #[arg(long, conflicts_with_all = ["order", "no_observer", "sampler"])]
    pub no_agent: bool,
    /// Do not sample the threads from outside; the profile then has no wall time and no other waits
    #[arg(long)]
    pub no_observer: bool,
    /// Also look here for separate debug files (repeatable)
    #[arg(long = "debug-dir", value_name = "DIR")]
    pub debug_directories: Vec<PathBuf>,
    /// Download missing debug files from the servers in DEBUGINFOD_URLS
    #[arg(long)]
    pub debuginfod: bool,
    /// Leave out the start of the run: seconds, or a time such as 500ms or 2m
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub delay: Option<Duration>,
    /// Write the profile after this much has been recorded, and let the program run on
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    pub duration: Option<Duration>,
    /// How long to go on recording processes that outlive the command
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "5")]
    pub linger: Duration,
    /// The most memory for contexts and counters, which is taken as it is needed
    #[arg(long, value_name = "MIB", default_value_t = MAX_TABLE_MIB)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_TABLE_MIB))]
    pub table_size: u64,
    /// Keep the live tables in this directory. `tune` uses it, so that a run which it kills leaves none behind
    #[arg(long, value_name = "DIR", hide = true)]
    pub tables_in: Option<PathBuf>,
    /// The program and its arguments
    #[arg(required_unless_present = "pid", trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Sampler {
    /// Perf events where the kernel allows them, or else the timer; a thread that switches very
    /// often changes to the timer too
    #[default]
    Auto,
    /// Perf events, or stop before the program runs
    Perf,
    /// A timer on each thread's processor time
    Timer,
}

impl Record {
    pub fn period_ns(&self) -> u64 {
        1_000_000_000 / self.frequency
    }
}

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof recover -o saved.data")]
pub struct Recover {
    /// The recording's lockprof-live-* file [default: the newest that has lost its recorder]
    pub tables: Option<PathBuf>,
    /// Where to write the profile; an earlier one is kept as FILE.old
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_PROFILE)]
    pub output: PathBuf,
    /// Also look here for separate debug files (repeatable)
    #[arg(long = "debug-dir", value_name = "DIR")]
    pub debug_directories: Vec<PathBuf>,
    /// Download missing debug files from the servers in DEBUGINFOD_URLS
    #[arg(long)]
    pub debuginfod: bool,
}

#[derive(Args)]
#[command(after_help = "Examples:
  cc -static app.o -o app $(lockprof link-flags)
  RUSTFLAGS=-Ctarget-feature=+crt-static cargo rustc --target x86_64-unknown-linux-gnu \\
      -- -C link-args=\"$(lockprof link-flags)\"")]
pub struct LinkFlags {
    /// Also for a program that uses OpenMP, through libgomp
    #[arg(long)]
    pub openmp: bool,
}

pub fn time(text: &str) -> Result<Duration, &'static str> {
    let units = [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("", 1.0)];
    let seconds =
        |(unit, scale): (&str, f64)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * scale);
    let seconds =
        units.into_iter().find_map(seconds).filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give seconds, or a time such as 500ms, 2m or 1h")
}

pub fn positive_time(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?).filter(|time| !time.is_zero()).ok_or("give a time above zero")
}
