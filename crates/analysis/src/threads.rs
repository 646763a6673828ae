//! The table of threads.

use std::cmp::Reverse;

use lockprof_profile::file::{Metric, Thread};

use crate::selection::{Measure, Selection};

pub struct Row<'a> {
    pub thread: &'a Thread,
    /// Without hand-off and unattributed waiting, which are no thread's doing.
    pub blame: u64,
    pub wait: u64,
    pub work: u64,
    pub held: u64,
    pub suspect: u64,
}

impl Row<'_> {
    pub fn value(&self, measure: Measure) -> u64 {
        match measure {
            Measure::Blame => self.blame,
            Measure::Wait => self.wait,
            Measure::Work => self.work,
            Measure::Held => self.held,
            Measure::Suspect => self.suspect,
        }
    }
}

/// The threads that pass the filters, with the most of `measure` first.
pub fn rows<'a>(selection: &Selection<'a>, measure: Measure) -> Vec<Row<'a>> {
    let threads = selection.profile.threads.iter();
    let mut rows: Vec<_> = threads
        .map(|thread| Row { thread, blame: 0, wait: 0, work: 0, held: 0, suspect: 0 })
        .collect();
    for sample in selection.samples() {
        let Some(row) = sample.thread.map(|thread| &mut rows[thread as usize]) else { continue };
        match sample.metric() {
            Metric::Blame => row.blame += sample.value,
            Metric::Wait => row.wait += sample.value,
            Metric::Work => row.work += sample.value,
            Metric::Suspect => row.suspect += sample.value,
            _ => {}
        }
    }
    for sample in selection.samples_of(Measure::Held) {
        if let Some(thread) = sample.thread {
            rows[thread as usize].held += sample.value;
        }
    }
    rows.retain(|row| {
        !selection.is_filtered() || row.blame + row.wait + row.work + row.value(measure) > 0
    });
    rows.sort_by_key(|row| (Reverse((row.value(measure), row.wait + row.work)), row.thread.tid));
    rows
}
