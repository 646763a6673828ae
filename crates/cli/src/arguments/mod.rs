//! The command line.

mod recording;
mod tuning;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use lockprof_analysis::tree::Naming;
use lockprof_analysis::{Filters, Measure, waits};

pub use recording::{LinkFlags, Record, Recover, Sampler};
pub use tuning::{Comparison, Tune};

pub const DEFAULT_PROFILE: &str = "lockprof.data";

const EXAMPLES: &str = "\
Examples:
  lockprof record -- ./app
  lockprof report
  lockprof report --top-down
  lockprof export flamegraph -o blame.svg";

/// A lock-contention profiler that shows who made threads wait
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a program and write its profile
    Record(Record),
    /// Print a summary of a profile, or one of its views
    Report(Report),
    /// Write a profile as a flamegraph or as folded stacks
    Export(Export),
    /// Find how much of a program's approximate sections to skip, by trying it
    Tune(Tune),
    /// Write the profile of a run whose recorder was killed
    Recover(Recover),
    /// Print the linker flags that let a static program be recorded
    LinkFlags(LinkFlags),
}

#[derive(Args)]
pub struct Report {
    /// Print JSON, with times in nanoseconds
    #[arg(long)]
    pub json: bool,
    /// Fold entries below this percentage of the metric's total [default: 0.5, or 0 for JSON]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub min_percent: Option<f64>,
    #[command(flatten)]
    pub query: Query,
    #[command(flatten)]
    pub view: View,
}

#[derive(Args)]
#[group(multiple = false)]
#[command(next_help_heading = "Views (the default is a summary)")]
pub struct View {
    /// Calling contexts, from the threads' roots down
    #[arg(long)]
    pub top_down: bool,
    /// The functions in which the metric ends, each with its callers
    #[arg(long)]
    pub bottom_up: bool,
    /// One row for each function
    #[arg(long)]
    pub flat: bool,
    /// Each lock, with its holders and waiters
    #[arg(long)]
    pub locks: bool,
    /// One row for each thread
    #[arg(long)]
    pub threads: bool,
    /// Critical sections, by what skipping them would gain
    #[arg(long)]
    pub candidates: bool,
}

#[derive(Args)]
pub struct Export {
    pub format: Format,
    /// Where to write, or - [default: standard output; lockprof.svg if that is a terminal]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The flamegraph's title
    #[arg(long)]
    pub title: Option<String>,
    #[command(flatten)]
    pub query: Query,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// An SVG picture that zooms and searches in a browser
    Flamegraph,
    /// Lines of "root;...;leaf NANOSECONDS"
    Folded,
}

/// What to read, and which part of it to show.
#[derive(Args)]
pub struct Query {
    /// The profile to read; several add up
    #[arg(short, long = "input", value_name = "FILE", default_value = DEFAULT_PROFILE)]
    pub inputs: Vec<PathBuf>,
    /// What to add up
    #[arg(long, value_enum, default_value_t)]
    pub metric: Metric,
    /// Which kinds of waiting count
    #[arg(long, value_enum, default_value_t)]
    pub waits: Waits,

    /// Only this lock: a name, or part of one
    #[arg(long, value_name = "NAME", help_heading = "Filters (repeatable)")]
    pub lock: Vec<String>,
    /// Only this thread: an id, a name, or part of one
    #[arg(long, value_name = "NAME", help_heading = "Filters (repeatable)")]
    pub thread: Vec<String>,
    /// Only contexts that pass through this function: a name, or part of one
    #[arg(long, value_name = "NAME", help_heading = "Filters (repeatable)")]
    pub function: Vec<String>,

    /// Keep the lines of a function apart
    #[arg(long, help_heading = "Frames")]
    pub lines: bool,
    /// Show parameters and every template argument
    #[arg(long, help_heading = "Frames")]
    pub full_names: bool,
    /// Show the standard library's frames beneath a lock call
    #[arg(long, help_heading = "Frames")]
    pub all_frames: bool,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Metric {
    /// Others' waiting, charged to the holder where it released the lock
    #[default]
    Blame,
    /// Waiting, charged to the waiter
    Wait,
    /// Waiting, shared among the threads that were working meanwhile
    Suspect,
    /// Processor time inside critical sections
    Held,
    /// Processor time that was not waiting
    Work,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Waits {
    /// Contention for locks
    #[default]
    Locks,
    /// Conditions, barriers and semaphores, blamed on the thread that ended the wait
    Conditions,
    /// Both
    All,
}

impl Query {
    pub fn measure(&self) -> Measure {
        match self.metric {
            Metric::Blame => Measure::Blame,
            Metric::Wait => Measure::Wait,
            Metric::Suspect => Measure::Suspect,
            Metric::Held => Measure::Held,
            Metric::Work => Measure::Work,
        }
    }

    pub fn waits(&self) -> waits::Waits {
        match self.waits {
            Waits::Locks => waits::Waits::Locks,
            Waits::Conditions => waits::Waits::Conditions,
            Waits::All => waits::Waits::All,
        }
    }

    pub fn naming(&self) -> Naming {
        Naming { full_names: self.full_names, lines: self.lines, all_frames: self.all_frames }
    }

    pub fn filters(&self) -> Filters {
        let (locks, threads) = (self.lock.clone(), self.thread.clone());
        Filters { locks, threads, functions: self.function.clone() }
    }
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok();
    number.filter(|number| (0.0..=100.0).contains(number)).ok_or("give a number from 0 to 100")
}
