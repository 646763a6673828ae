//! What follows the watching: the program's held output, the last profile, and the wait for the program.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::output::HeldOutput;
use super::plain::Plain;
use super::resolver::{Reply, Resolver, Task};
use super::{End, TICK};
use crate::arguments::Top;
use crate::record::Session;
use crate::signals::Signals;
use crate::text::say;

pub struct Parts<'a> {
    pub signals: &'a Signals,
    pub plain: Plain,
    pub output: Option<HeldOutput>,
    /// Whether the profile goes to a pipe or a device.
    pub has_stream: bool,
}

/// Returns the exit status. A program that lockprof started is waited for even if `watched` has failed.
pub fn finish(
    options: &Top,
    mut session: Session,
    watched: Result<(Resolver, End)>,
    mut parts: Parts,
) -> Result<u8> {
    let (mut resolver, end) = match watched {
        Ok((resolver, end)) => (Some(resolver), Ok(end)),
        Err(error) => (None, Err(error)),
    };
    parts.output.iter_mut().for_each(HeldOutput::pass_on);
    let end = end.inspect_err(|error| say(format_args!("{error:#}")));
    if options.pid.is_none() && session.status().is_none() && !session.is_interrupted() {
        let pid = session.subject.pid;
        say(format_args!("the program (process {pid}) runs on; Ctrl-C interrupts it"));
    }
    let observed = Box::new(session.stop(&session.subject.start.clone()));
    let (saves, shows) = (options.output.is_some(), matches!(end, Ok(End::Over)));
    if let Some(resolver) = resolver.as_mut().filter(|_| saves || shows) {
        resolver.ask(Task::Finish { observed, saves, shows });
    }

    let (status, finished) = parts.wait(&mut session, resolver);
    let status = session.close(status, &finished.and(end.map(drop)));
    // The reader of the text may be slow, and nothing is left that a signal could spoil.
    parts.signals.give_back();
    parts.plain.finish()?;
    status
}

impl Parts<'_> {
    /// Waits for both the program and the resolver, and returns how each has ended.
    fn wait(
        &mut self,
        session: &mut Session,
        mut resolver: Option<Resolver>,
    ) -> (Result<Option<u8>>, Result<()>) {
        let mut finished = Ok(());
        loop {
            resolver.take_if(|resolver| finished.is_err() || !resolver.has_work_to_finish());
            let status = session.wait_for_exit(Some(Instant::now() + TICK));
            let is_running = matches!(status, Ok(None));
            self.attend(is_running);
            match &mut resolver {
                Some(resolver) => {
                    let reply =
                        self.take_reply(resolver, if is_running { Duration::ZERO } else { TICK });
                    finished = reply.inspect_err(|error| say(format_args!("{error:#}")));
                }
                None if is_running => {}
                None => return (status, finished),
            }
        }
    }

    fn take_reply(&mut self, resolver: &mut Resolver, limit: Duration) -> Result<()> {
        let Some(Reply::Finished { reading, saved }) = resolver.reply(limit)? else {
            return Ok(());
        };
        reading.into_iter().for_each(|reading| self.plain.add(reading));
        saved
    }

    fn attend(&mut self, is_program_running: bool) {
        self.output.iter_mut().for_each(HeldOutput::pass_on);
        self.plain.write_some();
        if !is_program_running {
            self.output = None;
            // A pipe may never get a reader.
            if std::mem::take(&mut self.has_stream) {
                self.signals.give_back();
            }
        }
    }
}
