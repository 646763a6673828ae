//! Applying `--as-lock` and `--as-idle` as profiles are read, and refusing a name that matches nothing.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use lockprof_analysis::reclassify;
use lockprof_profile::file::Profile;

use super::Loaded;
use crate::arguments::Query;

const MOST_SUGGESTIONS: usize = 3;

/// The patterns that have matched in no profile so far, each with the names that are like it.
pub struct Unmatched(BTreeMap<String, Vec<(f64, String)>>);

impl Unmatched {
    pub fn all(query: &Query) -> Result<Self> {
        if let Some(both) = query.as_lock.iter().find(|&pattern| query.as_idle.contains(pattern)) {
            bail!("'{both}' is given to both --as-lock and --as-idle");
        }
        if query.overrides().patterns().any(String::is_empty) {
            bail!("--as-lock and --as-idle need the name of a function");
        }
        Ok(Self(
            query.overrides().patterns().map(|pattern| (pattern.clone(), Vec::new())).collect(),
        ))
    }

    pub fn apply(&mut self, query: &Query, mut profile: Profile) -> Profile {
        for pattern in query.overrides().apply(&mut profile) {
            self.0.remove(pattern);
        }
        for (pattern, near) in &mut self.0 {
            near.extend(reclassify::near_names(&profile, pattern));
        }
        profile
    }
}

/// A pattern need match in only one of `sides`, since a fix may have removed the function.
pub fn check_overrides(sides: &[&Loaded]) -> Result<()> {
    let mut patterns = sides.iter().flat_map(|side| side.unmatched.0.keys());
    let Some(pattern) =
        patterns.find(|&one| sides.iter().all(|side| side.unmatched.0.contains_key(one)))
    else {
        return Ok(());
    };
    let mut near = Vec::from_iter(sides.iter().flat_map(|side| &side.unmatched.0[pattern]));
    near.sort_by(|one, other| other.0.total_cmp(&one.0).then_with(|| one.1.cmp(&other.1)));
    near.dedup();
    let names =
        Vec::from_iter(near.iter().take(MOST_SUGGESTIONS).map(|(_, name)| format!("'{name}'")));
    match &names[..] {
        [] => bail!(
            "no function in the profile matches '{pattern}'; `lockprof report --flat --metric wall --min-percent 0` lists names"
        ),
        names => bail!(
            "no function in the profile matches '{pattern}'; did you mean {}?",
            names.join(" or ")
        ),
    }
}
