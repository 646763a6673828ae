//! The command line.

mod query;
mod reading;
mod recording;
mod top;
mod tuning;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};

pub use query::{Query, Waits};
pub use reading::{Annotate, Diff, Export, Format, Report, Sources, View};
pub use recording::{LinkFlags, Record, Recover, Sampler};
pub use top::Top;
pub use tuning::Tune;

pub const DEFAULT_PROFILE: &str = "lockprof.data";

const EXAMPLES: &str = "\
Examples:
  lockprof record -- ./app
  lockprof report
  lockprof report --top-down
  lockprof export flamegraph -o blame.svg
  lockprof annotate
  lockprof diff lockprof.data.old lockprof.data";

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
    /// Watch a running program's worst locks, live
    Top(Top),
    /// Print a summary of a profile, or one of its views
    Report(Report),
    /// Show source lines with their blame, wait and held time
    Annotate(Annotate),
    /// Compare two profiles, to see whether a change worked
    Diff(Diff),
    /// Write a profile as a flamegraph or a web page, or for another tool
    Export(Export),
    /// Find how much of a program's approximate sections to skip, by trying it
    Tune(Tune),
    /// Write the profile of a run whose recorder was killed
    Recover(Recover),
    /// Print the linker flags that let a static program be recorded
    LinkFlags(LinkFlags),
    /// Print a shell's completions
    Completions(Completions),
    /// Print the manual page
    Man(Man),
}

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof completions bash > ~/.local/share/bash-completion/completions/lockprof
  lockprof completions fish > ~/.config/fish/completions/lockprof.fish")]
pub struct Completions {
    pub shell: clap_complete::Shell,
}

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof man | man -l -
  lockprof man -o ~/.local/share/man/man1")]
pub struct Man {
    /// Write it here, with a page for each command
    #[arg(short, long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub output: Option<PathBuf>,
}
