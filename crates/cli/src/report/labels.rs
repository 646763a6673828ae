//! What to call each candidate, so that no two are called the same.

use std::collections::HashMap;
use std::hash::Hash;

use lockprof_analysis::candidates::Candidate;

use super::sites;
use crate::input::Subject;
use crate::text::Cell;

/// A longer name of a lock would squeeze the line out of a table.
const MAX_LOCK_CHARACTERS: usize = 24;

pub struct Label {
    /// The function.
    pub name: String,
    /// The lines, and whatever else it takes to tell it from the others.
    pub place: String,
    /// Whether `place` names the lock.
    pub has_lock: bool,
}

impl Label {
    pub fn cell(&self) -> Cell {
        Cell::name(&self.name).place(Some(&self.place).filter(|place| !place.is_empty()))
    }

    pub fn text(&self) -> String {
        match &*self.place {
            "" => self.name.clone(),
            place => format!("{} ({place})", self.name),
        }
    }

    fn add(&mut self, words: &str) {
        self.place = format!("{} {words}", self.place).trim_start().into();
    }
}

/// The indexes of the keys that are the same, in groups of at least two.
fn alike<K: Hash + Eq>(keys: impl Iterator<Item = K>) -> Vec<Vec<usize>> {
    let mut groups = HashMap::<_, Vec<_>>::new();
    for (index, key) in keys.enumerate() {
        groups.entry(key).or_default().push(index);
    }
    groups.into_values().filter(|group| group.len() > 1).collect()
}

/// A long name may be cut to fit, so two that start at the same line get their locks or a number.
pub fn of(subject: &Subject, all: &[Candidate]) -> Vec<Label> {
    let selection = &subject.selection;
    let start = |one: &Candidate| {
        selection.location(one.frame).map(|place| place.to_string()).unwrap_or_default()
    };
    let label = |one: &Candidate| {
        let mut name = subject.naming.name(selection, one.frame).into_owned();
        let span = one.end.and_then(|end| sites::span(subject, one.frame, end));
        let mut place = span.unwrap_or_else(|| start(one));
        // A function that has no symbol is named by its offset. The section's own offset says more.
        if name.contains("+0x") && place.contains("+0x") {
            name = std::mem::take(&mut place);
        }
        Label { name, place, has_lock: false }
    };
    let mut labels = Vec::from_iter(all.iter().map(label));
    for group in alike(all.iter().map(start)) {
        let lock = |index: usize| subject.lock_of(&all[index]);
        let is_short = |&index: &usize| lock(index).chars().count() <= MAX_LOCK_CHARACTERS;
        if group.iter().all(is_short) && alike(group.iter().map(|&index| lock(index))).is_empty() {
            for index in group {
                labels[index].add(&format!("on {}", lock(index)));
                labels[index].has_lock = true;
            }
        } else {
            for (index, number) in group.into_iter().zip(1..).skip(1) {
                labels[index].add(&format!("[{number}]"));
            }
        }
    }
    labels
}
