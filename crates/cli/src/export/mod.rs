//! `lockprof export`.

mod flamegraph;
mod folded;
mod marks;

use std::io::{IsTerminal, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::arguments::{Export, Format};
use crate::destination::{Destination, Earlier};
use crate::input::{self, Subject};
use crate::text::say;

const DEFAULT_PICTURE: &str = "lockprof.svg";

/// `None` is standard output.
fn output(options: &Export) -> Option<&Path> {
    let spare_terminal = options.format == Format::Flamegraph && std::io::stdout().is_terminal();
    let default = spare_terminal.then_some(Path::new(DEFAULT_PICTURE));
    options.output.as_deref().or(default).filter(|&path| path != Path::new("-"))
}

pub fn run(options: &Export) -> Result<()> {
    let profile = input::load(&options.query)?;
    let subject = Subject::new(&profile, &options.query)?;
    let text = match options.format {
        Format::Folded => folded::render(&subject),
        Format::Flamegraph => flamegraph::render(&subject, options.title.as_deref())?,
    };
    for warning in subject.warnings() {
        say(format_args!("warning: {warning}"));
    }
    if subject.total() == 0 {
        say(subject.why_empty());
    }

    let Some(path) = output(options) else {
        return std::io::stdout().write_all(text.as_bytes()).context("cannot write the export");
    };
    let mut inputs = options.query.inputs.iter().filter_map(|input| input.canonicalize().ok());
    if path.canonicalize().is_ok_and(|output| inputs.any(|input| input == output)) {
        bail!("{} is the profile being read; give -o another name", path.display());
    }
    Destination::check(path)?.write(text.as_bytes(), Earlier::Replace)?;
    say(format_args!("wrote {}", path.display()));
    Ok(())
}
