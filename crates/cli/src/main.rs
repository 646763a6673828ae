//! The `lockprof` command: records a program, and reads what was recorded.

mod arguments;
mod destination;
mod export;
mod input;
mod link;
mod processes;
mod record;
mod report;
mod signals;
mod text;
mod tune;
mod unpack;

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use arguments::{Arguments, Command};
use clap::Parser;

/// Trees are built and printed by recursion, and a context can be thousands of frames deep.
const STACK_BYTES: usize = 128 << 20;

fn on_large_stack(work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    std::thread::scope(|scope| {
        let thread =
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

fn status_of(result: Result<()>) -> u8 {
    match result {
        Err(error) if !is_closed_pipe(&error) => {
            text::say(format_args!("{error:#}"));
            1
        }
        _ => 0,
    }
}

fn main() -> ExitCode {
    ExitCode::from(match Arguments::parse().command {
        Command::Record(options) => record::run(&options).unwrap_or_else(|failure| {
            text::say(format_args!("{:#}", failure.error));
            failure.status
        }),
        Command::Report(options) => status_of(on_large_stack(|| report::run(&options))),
        Command::Export(options) => status_of(on_large_stack(|| export::run(&options))),
        Command::Tune(options) => tune::run(&options).unwrap_or_else(|error| status_of(Err(error))),
        Command::Recover(options) => status_of(record::recover::run(&options)),
        Command::LinkFlags(options) => status_of(link::run(&options)),
    })
}
