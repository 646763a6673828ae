//! Policies and settings, and their text.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

const FORMS: &str = "write exact, rate:30%, counting:0.5 or timed:0.5";

/// When to skip a section.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Policy {
    /// Never.
    #[default]
    Exact,
    /// If the lock is taken, and the threads waiting for it have reached this multiple of the mean
    /// queue.
    Counting(f32),
    /// After waiting for this multiple of the mean wait.
    Timed(f32),
    /// With this probability, even if the lock is free.
    Rate(f32),
}

/// A policy or a setting that makes no sense. Its text says why, and what would.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

impl Policy {
    pub(super) fn checked(self) -> Result<Self, Error> {
        match self {
            Self::Rate(rate) if !(0.0..=1.0).contains(&rate) => {
                Err(Error(format!("a rate of {rate} is not from 0 to 1, or 0% to 100%")))
            }
            Self::Counting(factor) | Self::Timed(factor) if !(0.0..=f32::MAX).contains(&factor) => {
                Err(Error(format!("a factor of {factor} is not a number from 0 up")))
            }
            _ => Ok(self),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Exact => out.write_str("exact"),
            Self::Counting(factor) => write!(out, "counting:{factor}"),
            Self::Timed(factor) => write!(out, "timed:{factor}"),
            Self::Rate(rate) => write!(out, "rate:{}%", (f64::from(rate) * 1e6).round() / 1e4),
        }
    }
}

impl FromStr for Policy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let (kind, value) = text.split_once(':').unwrap_or((text, ""));
        let policy = match kind.trim().to_ascii_lowercase().as_str() {
            "exact" if value.is_empty() => return Ok(Self::Exact),
            "counting" => Self::Counting,
            "timed" => Self::Timed,
            "rate" => Self::Rate,
            _ => return Err(Error(format!("{text:?} is not a policy; {FORMS}"))),
        };
        let (digits, scale) =
            value.strip_suffix('%').map_or((value, 1.0), |digits| (digits, 100.0));
        match digits.trim().parse::<f64>() {
            Ok(number) => policy((number / scale) as f32).checked(),
            Err(_) => Err(Error(format!("{text:?} needs a number after its colon; {FORMS}"))),
        }
    }
}

/// Policies by the names of sections, written `NAME=POLICY,NAME=POLICY`. The name `*` stands for
/// every section that is not named.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Setting(pub BTreeMap<String, Policy>);

/// What ends a name or an entry in a setting.
pub(super) fn is_punctuation(character: char) -> bool {
    matches!(character, ',' | ';' | '=') || character.is_control()
}

impl Setting {
    pub fn policy(&self, name: &str) -> Option<Policy> {
        self.0.get(name).or(self.0.get("*")).copied()
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let entries = self.0.iter().map(|(name, policy)| format!("{name}={policy}"));
        out.pad(&entries.collect::<Vec<_>>().join(","))
    }
}

impl FromStr for Setting {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut policies = BTreeMap::new();
        let entries = text.trim_start_matches('\u{feff}').split([',', ';', '\n', '\r']);
        for entry in entries.map(str::trim).filter(|entry| !entry.is_empty()) {
            let Some((name, policy)) = entry.split_once('=').filter(|(name, _)| !name.is_empty())
            else {
                return Err(Error(format!("{entry:?} is not NAME=POLICY, as in update=rate:30%")));
            };
            let name = name.trim();
            let policy = policy.parse().map_err(|why| Error(format!("for {name:?}, {why}")))?;
            if policies.insert(name.to_owned(), policy).is_some() {
                return Err(Error(format!("{name:?} is given twice")));
            }
        }
        Ok(Self(policies))
    }
}
