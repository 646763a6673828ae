//! The options that choose profiles, and the part of them to show.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, ValueHint};
use lockprof_analysis::reclassify::Overrides;
use lockprof_analysis::tree::Naming;
use lockprof_analysis::{Filters, Measure, waits};

use super::DEFAULT_PROFILE;
use super::recording::time;

#[derive(Args)]
pub struct Inputs {
    /// A profile to read, or a directory of them; several add up [default: lockprof.data]
    #[arg(short, long = "input", value_name = "FILE", value_hint = ValueHint::AnyPath)]
    inputs: Vec<PathBuf>,
}

impl Inputs {
    /// With `more`, which is the rest of what a shell made of `-i *.data`.
    pub fn and(&self, more: &[PathBuf]) -> Vec<PathBuf> {
        let all = [&self.inputs, more].concat();
        if all.is_empty() { vec![DEFAULT_PROFILE.into()] } else { all }
    }
}

#[derive(Args)]
pub struct Query {
    /// What to add up
    #[arg(long, value_enum, default_value_t)]
    pub metric: Metric,
    /// Which kinds of waiting count
    #[arg(long, value_enum, default_value_t)]
    pub waits: Waits,
    /// Count the waiting beneath this function as waiting for a lock (repeatable)
    #[arg(long, value_name = "FUNCTION")]
    pub as_lock: Vec<String>,
    /// Count the waiting beneath this function as idle, and not as contention (repeatable)
    #[arg(long, value_name = "FUNCTION")]
    pub as_idle: Vec<String>,

    /// Only this lock: a name, or part of one
    #[arg(long, value_name = "NAME", help_heading = "Filters (repeatable)")]
    pub lock: Vec<String>,
    /// Only this thread: an id, a name, or part of one
    #[arg(long, value_name = "NAME", help_heading = "Filters (repeatable)")]
    pub thread: Vec<String>,
    /// Only this process: an id, rank:N, or the name of a program or host, or part of one
    #[arg(long, value_name = "NAME", help_heading = "Filters (repeatable)")]
    pub process: Vec<String>,
    /// Only contexts that pass through this function: a name, or part of one
    #[arg(long, value_name = "NAME", help_heading = "Filters (repeatable)")]
    pub function: Vec<String>,

    /// Only what came after this time into the run, such as 3, 500ms or 2m (needs `record --timeline`)
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Time")]
    pub from: Option<Duration>,
    /// Only what came before this time into the run (needs `record --timeline`)
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Time")]
    pub to: Option<Duration>,

    /// Keep the lines of a function apart
    #[arg(long, help_heading = "Frames")]
    pub lines: bool,
    /// Add a frame for each loop, as found in the machine code
    #[arg(long, help_heading = "Frames")]
    pub loops: bool,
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
    /// The same waiting, charged to what the holder at the end of the chain was doing meanwhile
    Cause,
    /// Waiting, charged to the waiter
    Wait,
    /// Waiting, shared among the threads that were working meanwhile
    Suspect,
    /// Processor time inside critical sections
    Held,
    /// Processor time that was not waiting
    Work,
    /// The part of work that goes into operating contended locks
    Overhead,
    /// Elapsed time, running or not, charged to the thread's own stack
    Wall,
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
            Metric::Wall => Measure::Wall,
            Metric::Cause => Measure::Cause,
            Metric::Overhead => Measure::Overhead,
        }
    }

    pub fn has_window(&self) -> bool {
        self.from.is_some() || self.to.is_some()
    }

    pub fn waits(&self) -> waits::Waits {
        match self.waits {
            Waits::Locks => waits::Waits::Locks,
            Waits::Conditions => waits::Waits::Conditions,
            Waits::All => waits::Waits::All,
        }
    }

    pub fn overrides(&self) -> Overrides {
        let mut overrides = Overrides::default();
        (overrides.as_lock, overrides.as_idle) = (self.as_lock.clone(), self.as_idle.clone());
        overrides
    }

    pub fn naming(&self) -> Naming {
        Naming { full_names: self.full_names, lines: self.lines, all_frames: self.all_frames }
    }

    pub fn filters(&self) -> Filters {
        let (locks, threads) = (self.lock.clone(), self.thread.clone());
        Filters {
            locks,
            threads,
            processes: self.process.clone(),
            functions: self.function.clone(),
        }
    }
}

pub fn percentage(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok();
    number.filter(|number| (0.0..=100.0).contains(number)).ok_or("give a number from 0 to 100")
}
