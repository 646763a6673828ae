//! `lockprof export`.

pub mod drawing;
mod firefox;
mod flamegraph;
mod folded;
mod html;
mod marks;
mod perfetto;
mod pprof;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::arguments::{Export, Format};
use crate::destination::{Destination, Earlier};
use crate::input::{self, Subject};
use crate::text::{json_line, print, say};

/// The file to write, or `None` for standard output.
fn output(options: &Export) -> Option<&Path> {
    let for_terminal = match options.format {
        Format::Folded => "-",
        Format::Flamegraph => "lockprof.svg",
        Format::Html => "lockprof.html",
        Format::Pprof => "lockprof.pb.gz",
        Format::Firefox => "lockprof.json",
        Format::Perfetto => "lockprof.pftrace",
    };
    let default = std::io::stdout().is_terminal().then_some(Path::new(for_terminal));
    options.output.as_deref().or(default).filter(|&path| path != Path::new("-"))
}

/// Writes to `path`, unless that is one of `inputs`, or else to standard output.
pub fn deliver(bytes: &[u8], path: Option<&Path>, inputs: &[PathBuf]) -> Result<()> {
    let Some(path) = path else { return print(bytes) };
    let mut inputs = inputs.iter().filter_map(|input| input.canonicalize().ok());
    if path.canonicalize().is_ok_and(|output| inputs.any(|input| input == output)) {
        bail!("{} is the profile being read; choose another name", path.display());
    }
    Destination::check(path)?.write(bytes, Earlier::Replace)?;
    say(format_args!("wrote {}", path.display()));
    Ok(())
}

pub fn run(options: &Export) -> Result<()> {
    crate::sources::check(&options.sources)?;
    let loaded = input::load(&options.inputs.and(&options.more_inputs), &options.query)?;
    let subject = Subject::new(&loaded, &options.query)?;
    let (path, title) = (output(options), options.title.as_deref());
    let mut bytes = match options.format {
        Format::Folded => folded::render(&subject).into(),
        Format::Flamegraph => flamegraph::render(&subject, title)?.into(),
        Format::Html => html::render(&subject, options).into(),
        Format::Pprof => pprof::render(&subject)?,
        Format::Firefox => json_line(&firefox::render(&subject, title)).into(),
        Format::Perfetto => perfetto::render(&subject)?,
    };
    let asks_for_gzip = path.and_then(Path::extension).is_some_and(|end| end == "gz");
    if matches!(options.format, Format::Firefox | Format::Perfetto) && asks_for_gzip {
        bytes = gzipped(&bytes)?;
    }
    for warning in subject.warnings() {
        say(format_args!("warning: {warning}"));
    }
    if subject.total() == 0 {
        say(subject.why_empty());
    }
    deliver(&bytes, path, &loaded.files)
}

fn gzipped(bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(3));
    std::io::Write::write_all(&mut encoder, bytes)?;
    encoder.finish()
}
