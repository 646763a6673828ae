//! Recording one exact run, for the speed-up that it predicts for each section.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::path::Path;

use lockprof_analysis::candidates::{self, Worth};
use lockprof_analysis::waits::Waits;
use lockprof_analysis::{Filters, Selection};
use lockprof_profile::file;
use lockprof_sync::approx::MARK_PREFIX;

const PROFILE: &str = "profile";

/// The words to put before a command, so that it is recorded into the directory `scratch`.
pub fn prefix(scratch: &Path) -> Vec<OsString> {
    let own = std::env::current_exe().map_or("lockprof".into(), OsString::from);
    let options = ["record", "--frequency=997", "--linger=0", "--tables-in"].map(OsString::from);
    let places = [scratch.into(), "--output".into(), scratch.join(PROFILE).into(), "--".into()];
    [own].into_iter().chain(options).chain(places).collect()
}

/// What always skipping each section would be worth. It is empty if the recording has failed.
pub fn predictions(scratch: &Path) -> BTreeMap<String, Worth> {
    let Some(mut profile) =
        File::open(scratch.join(PROFILE)).ok().and_then(|one| file::read(one).ok())
    else {
        return BTreeMap::new();
    };
    Waits::Locks.narrow(&mut profile);
    candidates::of_marked(&Selection::even_if_unmatched(&profile, &Filters::default()), MARK_PREFIX)
}
