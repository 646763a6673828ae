//! The options of the commands that read profiles.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueEnum, ValueHint};

use super::query::{Inputs, Query, percentage};

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof report
  lockprof report --top-down --lock queue_lock
  lockprof report --from 12.3s --to 12.5s
  lockprof report --processes -i profiles/
  lockprof report --fail-above 5%")]
pub struct Report {
    #[command(flatten)]
    pub inputs: Inputs,
    /// More profiles, as for -i
    #[arg(value_name = "FILE", value_hint = ValueHint::AnyPath)]
    pub more_inputs: Vec<PathBuf>,
    /// Print JSON, with times in nanoseconds
    #[arg(long)]
    pub json: bool,
    /// Fold entries below this percentage of the metric's total [default: 0.5, or 0 for JSON]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub min_percent: Option<f64>,
    /// Exit with status 3 if waiting is more than this percentage of effort
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub fail_above: Option<f64>,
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
    /// Who waited for whom: each holder with each of its waiters
    #[arg(long)]
    pub pairs: bool,
    /// Where the threads' time went: computing, locks, conditions, I/O, sleep and the rest
    #[arg(long)]
    pub time: bool,
    /// One row for each thread
    #[arg(long)]
    pub threads: bool,
    /// One row for each process, with its rank and host
    #[arg(long)]
    pub processes: bool,
    /// Critical sections, by what skipping them would gain
    #[arg(long)]
    pub candidates: bool,
    /// The order in which each lock served its threads, after `record --order`
    #[arg(long)]
    pub fairness: bool,
}

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof export flamegraph -o blame.svg
  lockprof export html -o profile.html
  lockprof export pprof -o locks.pb.gz && go tool pprof -top locks.pb.gz")]
pub struct Export {
    pub format: Format,
    #[command(flatten)]
    pub inputs: Inputs,
    /// More profiles, as for -i
    #[arg(value_name = "FILE", value_hint = ValueHint::AnyPath)]
    pub more_inputs: Vec<PathBuf>,
    /// Where to write, or - [default: standard output, or a file such as lockprof.svg if that is a
    /// terminal]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The title of the flamegraph, the page or the Firefox profile
    #[arg(long)]
    pub title: Option<String>,
    #[command(flatten)]
    pub query: Query,
    /// Put no source text in the page
    #[arg(long, help_heading = "Source", conflicts_with_all = ["source_map", "source_dir"])]
    pub no_source: bool,
    #[command(flatten)]
    pub sources: Sources,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// An SVG picture that zooms and searches in a browser
    Flamegraph,
    /// Lines of "root;...;leaf NANOSECONDS"
    Folded,
    /// One page with every view and the source, which works offline
    Html,
    /// For `go tool pprof`, Pyroscope and Parca
    Pprof,
    /// For the Firefox Profiler
    Firefox,
    /// Each wait and hold, for Perfetto, after `record --timeline`
    Perfetto,
}

/// Where to find source text, and how much of it to show.
#[derive(Args)]
pub struct Sources {
    /// Look in NEW for what was built in OLD (repeatable)
    #[arg(long, value_name = "OLD=NEW", value_parser = mapping, help_heading = "Source")]
    pub source_map: Vec<(PathBuf, PathBuf)>,
    /// Also look here, for the longest end of a file's path that fits (repeatable)
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, help_heading = "Source")]
    pub source_dir: Vec<PathBuf>,
    /// Lines to show around each that has data
    #[arg(short = 'C', long, value_name = "LINES", default_value_t = 4, help_heading = "Source")]
    pub context: u32,
}

fn mapping(text: &str) -> Result<(PathBuf, PathBuf), &'static str> {
    let pair = text.split_once('=').map(|(old, new)| (old.into(), new.into()));
    pair.ok_or("give two directories, as in /build/app=/home/me/app")
}

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof annotate
  lockprof annotate Cache::insert
  lockprof annotate --source-map /build/app=$HOME/app")]
pub struct Annotate {
    /// A name, or part of one [default: those that hold locks and wait most]
    #[arg(value_name = "FUNCTION")]
    pub words: Vec<OsString>,
    #[command(flatten)]
    pub inputs: Inputs,
    /// Print JSON, with times in nanoseconds
    #[arg(long)]
    pub json: bool,
    /// Show every function that has this percentage of a column [default: the first 5 with 1%]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub min_percent: Option<f64>,
    #[command(flatten)]
    pub query: Query,
    #[command(flatten)]
    pub sources: Sources,
}

#[derive(Args)]
#[command(after_help = "Examples:
  lockprof diff lockprof.data.old lockprof.data
  lockprof diff before.data after.data --flamegraph change.svg
  lockprof diff main.data branch.data --fail-on-growth 2")]
pub struct Diff {
    /// The profile from before, or a directory of them
    #[arg(value_hint = ValueHint::AnyPath)]
    pub old: PathBuf,
    /// The one from after
    #[arg(value_hint = ValueHint::AnyPath)]
    pub new: PathBuf,
    /// Print JSON, with times in nanoseconds
    #[arg(long)]
    pub json: bool,
    /// Also draw the change in this SVG file; with -, print that alone
    #[arg(long, value_name = "FILE")]
    pub flamegraph: Option<PathBuf>,
    /// Compare shares of effort and not times, as for runs of different lengths
    #[arg(long)]
    pub shares: bool,
    /// Fold entries that are below this percentage of the larger total on both sides [default: 0.5, or 0 for JSON]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub min_percent: Option<f64>,
    /// Exit with status 3 if waiting in NEW is more than this percentage of effort
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub fail_above: Option<f64>,
    /// Exit with status 3 if waiting's percentage of effort has grown by more than this
    #[arg(long, value_name = "POINTS", value_parser = percentage)]
    pub fail_on_growth: Option<f64>,
    #[command(flatten)]
    pub query: Query,
}
