//! Loops as frames.

use lockprof_profile::file::Profile;

use crate::symbols::Binary;

/// Stores the loops that the profile's frames are in.
pub(crate) fn find(_: &[Binary], _: &mut Profile) {}

/// Puts a frame for each loop into the contexts.
pub fn insert_frames(_: &mut Profile) {}
