//! `lockprof top`: the locks that cost most in the last seconds, while the program runs.
//!
//! It is a recording like any other. The main thread waits for keys and signals, and draws. The
//! [`resolver`] thread copies the live tables, subtracts an earlier copy, and makes a [`Reading`] of the rest.

mod ending;
mod output;
mod overview;
mod plain;
mod reading;
mod recent_spans;
mod resolver;
mod screen;
mod snapshots;
mod stacks;
mod trends;

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::arguments::Top;
use crate::record::{Failure, Program, Session, Sink, Streams};
use crate::signals::Signals;
use output::HeldOutput;
use plain::Plain;
use reading::Reading;
use resolver::{Reply, Resolver, Task};
use screen::{Screen, Terminal};

/// How often to look for signals, the program's end and the resolver's replies.
const TICK: Duration = Duration::from_millis(100);
const SCREEN_INTERVAL: Duration = Duration::from_secs(1);
const PLAIN_INTERVAL: Duration = Duration::from_secs(5);
/// The user is told if refreshes cost so much that they are further apart than this.
const NOTABLE_SPACING: Duration = Duration::from_secs(2);

/// What the user has asked for.
enum Order {
    Save,
    Quit,
}

/// Where readings go.
trait Display {
    /// Brings the display up to date, and waits up to `limit` for the user.
    fn attend(&mut self, limit: Duration) -> Result<Option<Order>>;
    fn show(&mut self, reading: Result<Reading>);
    /// Says how a save has turned out.
    fn saved(&mut self, _outcome: String) {}
}

/// Why the watching ended.
#[derive(Clone, Copy, PartialEq)]
enum End {
    /// The user pressed `q`, or the reader of the plain text has gone.
    Quit,
    /// The program or `--duration` has ended, or a signal has come.
    Over,
}

/// Returns the program's exit status, or zero for a process that lockprof did not start.
pub fn run(options: &Top) -> Result<u8, Failure> {
    let (record, query) = (options.record(), options.query());
    crate::input::check_query(&query)?;
    let program = Program::find(&record)?;
    let executable = program.executable();
    let sink = options.output.as_ref().map(|_| Sink::check(&record, &executable)).transpose()?;
    let signals = Signals::take_over()?;
    let (terminal, mut plain) = (Terminal::open()?, Plain::new()?);
    let (output, streams) = match terminal.is_some() && options.pid.is_none() {
        true => HeldOutput::start().map(|(output, streams)| (Some(output), streams))?,
        false => (None, Streams::default()),
    };
    let mut session = Session::start(&record, program, &signals, sink.as_ref(), streams)?;

    let has_stream = sink.as_ref().is_some_and(Sink::is_stream);
    let watched = session.start_observer().and_then(|()| {
        let mut resolver = Resolver::start(options, &session, sink, executable)?;
        let end = match terminal {
            Some(terminal) => {
                let mut screen = Screen::new(terminal, &session.subject, output.as_ref());
                watch(options, SCREEN_INTERVAL, &mut session, &mut resolver, &mut screen)?
            }
            None => watch(options, PLAIN_INTERVAL, &mut session, &mut resolver, &mut plain)?,
        };
        Ok((resolver, end))
    });
    let parts = ending::Parts { signals: &signals, plain, output, has_stream };
    Ok(ending::finish(options, session, watched, parts)?)
}

/// Refreshes `display` until there is a reason to stop.
fn watch(
    options: &Top,
    usual_interval: Duration,
    session: &mut Session,
    resolver: &mut Resolver,
    display: &mut dyn Display,
) -> Result<End> {
    let (interval, started) = (options.interval.unwrap_or(usual_interval), Instant::now());
    let deadline = options.duration.map(|duration| started + duration);
    // `None` while a refresh is under way.
    let (mut due, mut asked) = (Some(started + interval), started);
    loop {
        let next = due.into_iter().chain(deadline).min();
        let limit = next.map_or(TICK, |next| next.saturating_duration_since(Instant::now()));
        match display.attend(limit.min(TICK).min(interval))? {
            Some(Order::Quit) => return Ok(End::Quit),
            Some(Order::Save) => resolver.ask(Task::Save(session.processes().copy())),
            None => {}
        }
        let now = Instant::now();
        let is_over = !session.run_until(Some(now))? || session.is_interrupted();
        if is_over || deadline.is_some_and(|deadline| now >= deadline) {
            return Ok(End::Over);
        }
        if due.take_if(|due| now >= *due).is_some() {
            resolver.ask(Task::Refresh(session.processes().copy()));
            asked = now;
        }
        while let Some(reply) = resolver.reply(Duration::ZERO)? {
            match reply {
                Reply::Refreshed { mut reading, spacing } => {
                    due = Some(asked + interval.max(spacing));
                    if let Ok(reading) = &mut reading {
                        reading.slowed_to = Some(spacing)
                            .filter(|&spacing| spacing > NOTABLE_SPACING.max(interval));
                    }
                    display.show(reading);
                }
                Reply::Saved(outcome) => display.saved(outcome),
                Reply::Finished { .. } => {}
            }
        }
    }
}
