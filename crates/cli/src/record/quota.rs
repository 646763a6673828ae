//! The CPU quota of the program's control group, and whether that has held it back.

use std::path::{Path, PathBuf};

use procfs::process::Process;

use crate::text::duration;

#[derive(Clone)]
pub struct Throttling {
    /// The time for which each group's quota had stopped it when this was made.
    stopped: Vec<(PathBuf, u64)>,
    /// The smallest quota, in processors. Zero if there is none.
    pub cores: f64,
}

fn throttled_ns(statistics: &Path) -> Option<u64> {
    let text = std::fs::read_to_string(statistics).ok()?;
    let value =
        |key| text.lines().find_map(|line| line.strip_prefix(key)?.trim().parse::<u64>().ok());
    // These are the names in cgroup versions 2 and 1.
    value("throttled_usec")
        .map(|microseconds| 1000 * microseconds)
        .or_else(|| value("throttled_time"))
}

/// The process's control group and its ancestors. The quota may be that of any of them.
fn directories(pid: u32) -> impl Iterator<Item = PathBuf> {
    let groups = Process::new(pid as i32).and_then(|own| own.cgroups()).into_iter().flatten();
    let own = groups.filter_map(|group| match &group.controllers[..] {
        [] => Some(format!("/sys/fs/cgroup{}", group.pathname)),
        all => all.contains(&"cpu".into()).then(|| format!("/sys/fs/cgroup/cpu{}", group.pathname)),
    });
    let all = own.flat_map(|own| Vec::from_iter(Path::new(&own).ancestors().map(PathBuf::from)));
    all.filter(|directory| directory.starts_with("/sys/fs/cgroup"))
}

/// How many processors' worth of time the quota in `directory` allows, if it has one.
fn allowance(directory: &Path) -> Option<f64> {
    let read = |name| std::fs::read_to_string(directory.join(name)).ok();
    let text = read("cpu.max")
        .or_else(|| Some(read("cpu.cfs_quota_us")? + &read("cpu.cfs_period_us")?))?;
    let mut numbers = text.split_whitespace().map(|word| word.parse::<u64>().ok());
    Some(numbers.next()?? as f64 / numbers.next()??.max(1) as f64)
}

impl Throttling {
    pub fn now(pid: u32) -> Self {
        let files = directories(pid).map(|directory| directory.join("cpu.stat"));
        let stopped = files.filter_map(|file| Some((file.clone(), throttled_ns(&file)?))).collect();
        let cores = directories(pid).filter_map(|directory| allowance(&directory)).reduce(f64::min);
        Self { stopped, cores: cores.unwrap_or(0.0) }
    }

    /// A warning, if a quota has stopped the program for a notable part of the `elapsed_ns` since.
    pub fn warning(&self, elapsed_ns: u64) -> Option<String> {
        let growth = self
            .stopped
            .iter()
            .filter_map(|(file, before)| throttled_ns(file)?.checked_sub(*before));
        let ns = growth.max().filter(|&ns| ns > elapsed_ns / 20)?;
        Some(format!(
            "the cgroup's CPU quota stopped the program for {}, summed over processors; that time is runnable",
            duration(ns)
        ))
    }
}

#[test]
fn quotas_of_both_versions_are_read() {
    let of = |files: &[(&str, &str)]| {
        let directory = tempfile::tempdir().unwrap();
        files
            .iter()
            .for_each(|(name, text)| std::fs::write(directory.path().join(name), text).unwrap());
        allowance(directory.path())
    };
    assert_eq!(of(&[("cpu.max", "150000 100000\n")]), Some(1.5));
    assert_eq!(of(&[("cpu.max", "max 100000\n")]), None);
    assert_eq!(
        of(&[("cpu.cfs_quota_us", "50000\n"), ("cpu.cfs_period_us", "100000\n")]),
        Some(0.5)
    );
    assert_eq!(of(&[("cpu.cfs_quota_us", "-1\n"), ("cpu.cfs_period_us", "100000\n")]), None);
}
