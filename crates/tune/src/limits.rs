//! The settings that are ruled out, because they are too near one that went wrong or beyond it.

use lockprof_sync::approx::{Policy, Setting};

/// How many percentage points a rate must stay below one that failed.
pub const FAILURE_MARGIN: u8 = 10;
/// The same, for the first setting to miss the accuracy floor in only some of its runs. The margin
/// doubles for each further one, up to that of a failure, so that few are tried in vain.
const FIRST_ACCURACY_MARGIN: u8 = 2;

pub fn rate(percent: u8) -> Policy {
    Policy::Rate(f32::from(percent) / 100.0)
}

pub fn percent(rate: f32) -> u8 {
    (100.0 * rate).round() as u8
}

#[derive(Default)]
pub struct Limits {
    failures: Vec<Setting>,
    /// Each with the margin to keep from it.
    inaccurate: Vec<(Setting, u8)>,
}

impl Limits {
    pub fn add_failure(&mut self, setting: &Setting) {
        self.failures.push(setting.clone());
    }

    pub fn add_inaccuracy(&mut self, setting: &Setting) {
        let margin = self.inaccurate.last().map_or(FIRST_ACCURACY_MARGIN, |(_, last)| 2 * last);
        self.inaccurate.push((setting.clone(), margin.min(FAILURE_MARGIN)));
    }

    /// Whether any setting that skips `section` has failed.
    pub fn has_failed(&self, section: &str) -> bool {
        self.failures.iter().any(|setting| setting.0.contains_key(section))
    }

    /// The highest rate, in percent, that keeps its margin from the failures of `section` by itself.
    pub fn highest_rate(&self, section: &str) -> u8 {
        let own = self.failures.iter().filter(|setting| setting.0.len() == 1);
        let limit = |setting: &Setting| match setting.0.get(section)? {
            &Policy::Rate(failed) => Some(percent(failed).saturating_sub(FAILURE_MARGIN)),
            _ => None,
        };
        own.filter_map(limit).min().unwrap_or(100)
    }

    /// Whether `setting` skips nearly as much as one that went wrong, or more, in each of that one's
    /// sections. `skipped` gives the share of a section's entries that a policy was seen to skip.
    pub fn rule_out(
        &self,
        setting: &Setting,
        skipped: impl Fn(&str, Policy) -> Option<f64>,
    ) -> bool {
        let is_near =
            |name: &str, own: Policy, limit: Policy, margin: u8, is_failure| match (own, limit) {
                (Policy::Rate(own), Policy::Rate(limit)) => percent(own) + margin > percent(limit),
                // A lower factor skips more.
                (Policy::Counting(own), Policy::Counting(limit))
                | (Policy::Timed(own), Policy::Timed(limit)) => {
                    percent(own) <= percent(limit) + margin
                }
                (_, Policy::Rate(limit)) if is_failure => skipped(name, own)
                    .is_some_and(|share| percent(share as f32) + margin > percent(limit)),
                _ => false,
            };
        let failures = self.failures.iter().map(|limit| (limit, FAILURE_MARGIN, true));
        let inaccurate = self.inaccurate.iter().map(|(limit, margin)| (limit, *margin, false));
        failures.chain(inaccurate).any(|(limit, margin, is_failure)| {
            let mut each = limit.0.iter();
            each.all(|(name, &limit)| {
                setting
                    .0
                    .get(name)
                    .is_some_and(|&own| is_near(name, own, limit, margin, is_failure))
            })
        })
    }
}

#[test]
fn a_failure_rules_out_what_is_near_it_or_beyond() {
    let mut limits = Limits::default();
    for failed in ["a=rate:90%", "b=counting:0.3", "c=rate:50%,d=rate:50%"] {
        limits.add_failure(&failed.parse().unwrap());
    }
    let skipped = |_: &str, policy| Some(if policy == Policy::Timed(0.1) { 0.85 } else { 0.5 });
    for (setting, is_ruled_out) in [
        ("a=rate:81%", true),
        ("a=rate:80%", false),
        ("a=rate:100%,e=rate:10%", true),
        ("a=timed:0.1", true),
        ("a=timed:0.2", false),
        ("b=counting:0.1", true),
        ("b=counting:0.4", true),
        ("b=counting:0.5", false),
        ("b=rate:100%", false),
        ("c=rate:100%", false),
        ("c=rate:45%,d=rate:100%", true),
        ("c=rate:40%,d=rate:100%", false),
    ] {
        assert_eq!(limits.rule_out(&setting.parse().unwrap(), skipped), is_ruled_out, "{setting}");
    }
    assert_eq!(["a", "b", "c"].map(|name| limits.highest_rate(name)), [80, 100, 100]);
}
