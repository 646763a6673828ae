//! Opening the profiles that a command is about.

mod files;
mod overrides;
mod subject;
mod window;

use std::path::PathBuf;
use std::sync::mpsc::sync_channel;

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::waits::LeftOut;
use lockprof_analysis::{Measure, Merged, Sum};
use lockprof_profile::file::{Profile, Sample};

pub use files::is_profile;
pub use overrides::check_overrides;
pub use subject::{Subject, no_match};
pub use window::require_timeline;

use crate::arguments::{Query, Waits};
use crate::text::Progress;

/// The profiles added up, with only the kinds of waiting that were asked for.
pub struct Loaded {
    pub files: Vec<PathBuf>,
    profile: Profile,
    by_thread: Option<Vec<Sample>>,
    left_out: LeftOut,
    unmatched: overrides::Unmatched,
    window: Option<window::Window>,
}

impl Loaded {
    /// A profile that is in no file.
    pub fn of(profile: Profile, query: &Query) -> Result<Self> {
        let mut unmatched = overrides::Unmatched::all(query)?;
        let mut profile = unmatched.apply(query, profile);
        let left_out = query.waits().narrow(&mut profile);
        Ok(Self { files: Vec::new(), profile, by_thread: None, left_out, unmatched, window: None })
    }
}

/// Refuses `--as-lock` and `--as-idle` if no profile could satisfy them.
pub fn check_query(query: &Query) -> Result<()> {
    overrides::Unmatched::all(query).map(drop)
}

/// Reads each file while the one before it is being added.
fn add_all(files: &[PathBuf], mut add: impl FnMut(Profile)) -> Result<()> {
    let progress = Progress::new("adding up profiles");
    std::thread::scope(|scope| {
        let (sender, receiver) = sync_channel(0);
        std::thread::Builder::new().spawn_scoped(scope, move || {
            files.iter().try_for_each(|path| sender.send(files::read(path)).ok())
        })?;
        for (profile, done) in receiver.into_iter().zip(1..) {
            add(profile?);
            progress.set(done, files.len() as u64);
        }
        Ok(())
    })
}

pub fn load(paths: &[PathBuf], query: &Query) -> Result<Loaded> {
    if query.measure() == Measure::Held && query.waits == Waits::Conditions {
        bail!("only locks are held; leave out --waits conditions, or choose another metric");
    }
    if matches!(query.measure(), Measure::Work | Measure::Wall) && !query.lock.is_empty() {
        bail!(
            "{} belongs to no lock; leave out --lock, or use --metric blame or wait",
            query.measure().name()
        );
    }
    window::check(query)?;
    let (files, filters) = (files::expand(paths)?, query.filters());
    let mut sum = Sum::folding(&filters);
    let mut unmatched = overrides::Unmatched::all(query)?;
    let mut add = |profile| {
        let mut profile = unmatched.apply(query, profile);
        if query.loops {
            lockprof_analysis::loops::insert_frames(&mut profile);
        }
        sum.add(profile)
    };
    match &files[..] {
        [only] => add(files::read(only)?),
        several => add_all(several, add)?,
    }
    let mut merged = sum.finish();
    merged.profile.check().map_err(|why| anyhow!("these profiles cannot be added up: {why}"))?;
    let left_out = query.waits().narrow_sum(&mut merged);
    let Merged { mut profile, by_thread } = merged;
    let window =
        query.has_window().then(|| window::Window::apply(query, &mut profile)).transpose()?;
    // What was left out is of the whole run.
    let left_out = if window.is_some() { LeftOut::default() } else { left_out };
    Ok(Loaded { files, profile, by_thread, left_out, unmatched, window })
}
