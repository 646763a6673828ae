//! Whether the CPU quota of the recorder's control group, which the program shares, has held it back.

use std::path::{Path, PathBuf};

use procfs::process::Process;

use crate::text::duration;

/// The time for which each group's quota had stopped it when this was made.
pub struct Throttling(Vec<(PathBuf, u64)>);

fn throttled_ns(statistics: &Path) -> Option<u64> {
    let text = std::fs::read_to_string(statistics).ok()?;
    let value =
        |key| text.lines().find_map(|line| line.strip_prefix(key)?.trim().parse::<u64>().ok());
    // These are the names in cgroup versions 2 and 1.
    value("throttled_usec")
        .map(|microseconds| 1000 * microseconds)
        .or_else(|| value("throttled_time"))
}

impl Throttling {
    pub fn now() -> Self {
        let groups = Process::myself().and_then(|own| own.cgroups()).into_iter().flatten();
        let directories = groups.filter_map(|group| match &group.controllers[..] {
            [] => Some(format!("/sys/fs/cgroup{}", group.pathname)),
            all => {
                all.contains(&"cpu".into()).then(|| format!("/sys/fs/cgroup/cpu{}", group.pathname))
            }
        });
        // The quota may be that of any ancestor.
        let files = directories.flat_map(|own| {
            Vec::from_iter(Path::new(&own).ancestors().map(|one| one.join("cpu.stat")))
        });
        let files = files.filter(|file| file.starts_with("/sys/fs/cgroup"));
        Self(files.filter_map(|file| Some((file.clone(), throttled_ns(&file)?))).collect())
    }

    /// A warning, if a quota has stopped the program for a notable part of the `elapsed_ns` since.
    pub fn warning(&self, elapsed_ns: u64) -> Option<String> {
        let growth =
            self.0.iter().filter_map(|(file, before)| throttled_ns(file)?.checked_sub(*before));
        let ns = growth.max().filter(|&ns| ns > elapsed_ns / 20)?;
        Some(format!(
            "the cgroup's CPU quota stopped the program for {}, summed over processors; that time is runnable",
            duration(ns)
        ))
    }
}
