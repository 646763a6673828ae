//! Where a session's profile goes.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail};
use lockprof_profile::file::Profile;

use super::origin::{Origin, Output};
use super::saving;
use crate::arguments::Record;
use crate::destination::{Destination, Earlier};

pub struct Sink {
    output: Output,
    destination: Destination,
}

impl Sink {
    /// Checks that the profile of `program` can be written where the options say.
    pub fn check(options: &Record, program: &Path) -> Result<Self> {
        let output = Origin::here().output(options.output.as_deref())?;
        let name = &output.file;
        let file = |path: &Path| {
            path.metadata().ok().filter(|one| one.is_file()).map(|one| (one.dev(), one.ino()))
        };
        let streams = ["/proc/self/fd/1", "/proc/self/fd/2"].map(|stream| file(stream.as_ref()));
        if name == Path::new("-") || file(name).is_some_and(|one| streams.contains(&Some(one))) {
            bail!("standard output belongs to the program; give -o the name of a file");
        }
        if name.canonicalize().is_ok_and(|name| program.canonicalize().ok() == Some(name)) {
            bail!("{} is the program itself; give -o another name", name.display());
        }
        Ok(Self { destination: Destination::check(name)?, output })
    }

    pub fn file(&self) -> &Path {
        &self.output.file
    }

    pub fn is_stream(&self) -> bool {
        self.destination.is_stream()
    }

    pub fn save(&self, profile: Profile, earlier: Earlier) -> Result<()> {
        saving::save(profile, &self.destination, earlier, &self.output)
    }
}
