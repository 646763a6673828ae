//! The `lockprof` command: records a program, and reads what was recorded.

mod annotate;
mod arguments;
mod destination;
mod diff;
mod export;
mod gate;
mod input;
mod link;
mod manual;
mod processes;
mod record;
mod report;
mod signals;
mod sources;
mod text;
mod top;
mod tune;
mod unpack;

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use arguments::{Arguments, Command};
use clap::Parser;

/// Trees are built and printed by recursion, and a context can be thousands of frames deep.
const STACK_BYTES: usize = 128 << 20;

fn on_large_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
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

fn run(command: Command) -> Result<u8> {
    let done = |()| 0;
    let failed = |failure: record::Failure| {
        text::say(format_args!("{:#}", failure.error));
        failure.status
    };
    match command {
        Command::Record(options) => Ok(record::run(&options).unwrap_or_else(failed)),
        Command::Top(options) => Ok(top::run(&options).unwrap_or_else(failed)),
        Command::Report(options) => on_large_stack(|| report::run(&options)),
        Command::Annotate(options) => on_large_stack(|| annotate::run(&options)).map(done),
        Command::Diff(options) => on_large_stack(|| diff::run(&options)),
        Command::Export(options) => on_large_stack(|| export::run(&options)).map(done),
        Command::Tune(options) => tune::run(&options),
        Command::Recover(options) => record::recover::run(&options).map(done),
        Command::LinkFlags(options) => link::run(&options).map(done),
        Command::Completions(options) => manual::completions(&options).map(done),
        Command::Man(options) => manual::man(&options).map(done),
    }
}

fn main() -> ExitCode {
    ExitCode::from(match run(Arguments::parse().command) {
        Ok(status) => status,
        Err(error) if is_closed_pipe(&error) => 0,
        Err(error) => {
            text::say(format_args!("{error:#}"));
            1
        }
    })
}
