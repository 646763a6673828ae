//! The options of `lockprof tune`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use lockprof_tune::{Options, compare};
use regex_lite::Regex;

use super::recording::positive_time;

const EXAMPLES: &str = "\
The program's sections must use the approximate locks of lockprof_approx.h or lockprof_sync::approx.

Examples:
  lockprof tune -- ./kmeans points.txt
  lockprof tune --accuracy 95% --budget 10m --compare exact -- ./assemble reads.txt
  lockprof tune --ignore-lines '^elapsed' -- ./solve grid.txt
  lockprof tune --result out.png --score './similarity \"$1\" \"$2\"' -- ./render out.png";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Tune {
    /// The least accuracy to accept, as 80% or 0.8
    #[arg(long, value_name = "FLOOR", value_parser = accuracy, default_value = "80%")]
    pub accuracy: f64,
    /// How to score an output against the exact one; spacing and line ends never matter
    #[arg(long, value_enum, default_value_t, value_name = "WAY")]
    pub compare: Comparison,
    /// Score with this shell command instead. It gets the exact output's file as $1 and the other as
    /// $2, and prints an accuracy such as 0.93 or 93%. If it fails, so has the run; if it
    /// succeeds in silence, as cmp does, that is 100%
    #[arg(long, value_name = "COMMAND", conflicts_with = "compare")]
    pub score: Option<OsString>,
    /// Score this file, which the program writes, and not its standard output
    #[arg(long, value_name = "FILE")]
    pub result: Option<PathBuf>,
    /// Leave out of the output the lines that match this regular expression, such as timings (repeatable)
    #[arg(long, value_name = "REGEX", value_parser = pattern, allow_hyphen_values = true)]
    pub ignore_lines: Vec<Regex>,
    /// Give the program this file as its standard input [default: ours, if that is a file]
    #[arg(long, value_name = "FILE")]
    pub stdin: Option<PathBuf>,
    /// Try only this section (repeatable)
    #[arg(long = "section", value_name = "NAME")]
    pub sections: Vec<String>,

    /// Stop within this time, with the best so far: seconds, or such as 10m
    #[arg(long, value_name = "TIME", value_parser = positive_time, help_heading = "Effort")]
    pub budget: Option<Duration>,
    /// A run that takes longer has hung [default: 5 times the exact run, and 2 s more]
    #[arg(long, value_name = "TIME", value_parser = positive_time, help_heading = "Effort")]
    pub timeout: Option<Duration>,
    /// Runs of each setting in the search
    #[arg(long, value_name = "N", default_value_t = 3, help_heading = "Effort")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub runs: u32,
    /// Pairs of fresh runs that confirm the winner [default: 10, and up to 160 while noise leaves it in doubt]
    #[arg(long, value_name = "N", help_heading = "Effort")]
    #[arg(value_parser = clap::value_parser!(u32).range(3..=1000))]
    pub confirm: Option<u32>,

    /// Where the results go, and the journal from which an unfinished search resumes
    #[arg(short, long, value_name = "DIR", default_value = "lockprof-tune")]
    pub output: PathBuf,
    /// Start again, even if there is an unfinished search
    #[arg(long)]
    pub fresh: bool,
    /// Print JSON in place of the tables
    #[arg(long)]
    pub json: bool,
    /// Do not search: run the command once, under the random delays that have this seed
    #[arg(long, value_name = "SEED", value_parser = clap::value_parser!(u64).range(1..))]
    pub replay: Option<u64>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

impl Tune {
    /// The options that the search itself needs. Its budget counts from this call.
    pub fn search_options(&self) -> Options {
        let mut options = Options::new(self.accuracy, self.runs, self.confirm.unwrap_or(10));
        options.doublings = if self.confirm.is_some() { 0 } else { 4 };
        options.sections = self.sections.clone();
        options.timeout = self.timeout;
        options.budget = self.budget;
        options
    }

    /// The program and its arguments, as text to show.
    pub fn command_words(&self) -> Vec<String> {
        self.command.iter().map(|word| word.to_string_lossy().into()).collect()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum Comparison {
    /// One less the mean relative error of the numbers; a word that differs counts as wholly wrong
    #[default]
    Numeric,
    /// 100% if the words are the same, and otherwise 0%
    Exact,
}

impl From<Comparison> for compare::Comparison {
    fn from(flag: Comparison) -> Self {
        match flag {
            Comparison::Numeric => Self::Numeric,
            Comparison::Exact => Self::Exact,
        }
    }
}

fn pattern(text: &str) -> Result<Regex, String> {
    match text {
        "" => Err("an empty pattern would match every line".into()),
        _ => Regex::new(text).map_err(|why| format!("this is not a regular expression: {why}")),
    }
}

/// A floor above 1 can only be a percentage.
fn accuracy(text: &str) -> Result<f64, &'static str> {
    let (digits, is_percentage) =
        text.strip_suffix('%').map_or((text, false), |digits| (digits, true));
    let number = digits.trim().parse::<f64>().ok().filter(|number| (0.0..=100.0).contains(number));
    let fraction =
        number.map(|number| if is_percentage || number > 1.0 { number / 100.0 } else { number });
    fraction.ok_or("give a percentage such as 80%, or a fraction such as 0.8")
}
