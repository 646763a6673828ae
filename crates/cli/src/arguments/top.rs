//! The options of `lockprof top`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::recording::positive_time;
use super::{Query, Record};

#[derive(Args)]
#[command(after_help = "Keys:
  Up, Down  choose a lock          Enter, Esc  open and close its stacks
  s         save the profile       p           pause the display
  o         the program's output   w           all warnings
  q         quit; a command runs on until it ends or gets Ctrl-C

Examples:
  lockprof top -p 1234
  lockprof top -- ./app --threads 8
  lockprof top -p 1234 --interval 10 --duration 1h -o hour.data > hour.log")]
pub struct Top {
    /// Watch this running process and its descendants from outside
    #[arg(short, long, value_name = "PID", conflicts_with = "command")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pub pid: Option<u32>,
    /// Time between refreshes: seconds, or a time such as 500ms or 2m [default: 1, or 5 for plain text]
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    pub interval: Option<Duration>,
    /// How far back each refresh looks, if that is longer than the interval
    #[arg(long, value_name = "TIME", value_parser = positive_time, default_value = "5")]
    pub window: Duration,
    /// Stop watching after this long, and let the program run on
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    pub duration: Option<Duration>,
    /// Write the whole session's profile here at the end, as well as on the key s [default: lockprof.data,
    /// on that key only]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Samples of work per second of a thread's processor time
    #[arg(short = 'F', long, value_name = "HZ", default_value_t = defaults::<Record>(&["x"]).frequency)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=10_000))]
    pub frequency: u64,
    /// Load nothing into the program, and watch it from outside as -p does; all figures are then sampled
    #[arg(long)]
    pub no_agent: bool,
    /// Also look here for separate debug files (repeatable)
    #[arg(long = "debug-dir", value_name = "DIR")]
    pub debug_directories: Vec<PathBuf>,
    /// Count the waiting beneath this function as waiting for a lock (repeatable)
    #[arg(long, value_name = "FUNCTION")]
    pub as_lock: Vec<String>,
    /// Count the waiting beneath this function as idle, and not as contention (repeatable)
    #[arg(long, value_name = "FUNCTION")]
    pub as_idle: Vec<String>,
    /// The program and its arguments
    #[arg(required_unless_present = "pid", trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

/// Another command's options, when it is given only the `required` arguments.
fn defaults<T: Args>(required: &[&str]) -> T {
    let command = T::augment_args(clap::Command::new("lockprof").no_binary_name(true));
    T::from_arg_matches(&command.get_matches_from(required)).expect("the defaults are valid")
}

impl Top {
    /// The recording that `top` watches.
    pub fn record(&self) -> Record {
        Record {
            pid: self.pid,
            output: self.output.clone(),
            frequency: self.frequency,
            no_agent: self.no_agent,
            debug_directories: self.debug_directories.clone(),
            command: self.command.clone(),
            ..defaults(&["x"])
        }
    }

    /// How it reads that recording.
    pub fn query(&self) -> Query {
        Query { as_lock: self.as_lock.clone(), as_idle: self.as_idle.clone(), ..defaults(&[]) }
    }
}
