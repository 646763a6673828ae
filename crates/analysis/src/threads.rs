//! The tables of threads and of processes.

use std::cmp::Reverse;

use lockprof_profile::file::{Run, Thread};
use rustc_hash::FxHashMap;

use crate::selection::{Effort, Measure, Selection};

/// The totals of a thread, or of a process. For a process, `thread` is the first of its threads.
pub struct Row<'a> {
    pub thread: &'a Thread,
    pub run: Option<&'a Run>,
    /// How many threads it stands for.
    pub count: u64,
    /// Without hand-off and unattributed waiting, which are no thread's doing.
    pub blame: u64,
    pub wait: u64,
    pub work: u64,
    pub held: u64,
    pub suspect: u64,
    pub wall: u64,
    /// Without hand-off and the like, as for `blame`.
    pub cause: u64,
    pub overhead: u64,
}

impl Row<'_> {
    pub fn value(&self, measure: Measure) -> u64 {
        match measure {
            Measure::Blame => self.blame,
            Measure::Wait => self.wait,
            Measure::Work => self.work,
            Measure::Held => self.held,
            Measure::Suspect => self.suspect,
            Measure::Wall => self.wall,
            Measure::Cause => self.cause,
            Measure::Overhead => self.overhead,
        }
    }

    fn add(&mut self, measure: Measure, ns: u64) {
        *match measure {
            Measure::Blame => &mut self.blame,
            Measure::Wait => &mut self.wait,
            Measure::Work => &mut self.work,
            Measure::Held => &mut self.held,
            Measure::Suspect => &mut self.suspect,
            Measure::Wall => &mut self.wall,
            Measure::Cause => &mut self.cause,
            Measure::Overhead => &mut self.overhead,
        } += ns;
    }
}

/// The threads that pass the filters, with the most of `measure` first.
pub fn rows<'a>(selection: &Selection<'a>, measure: Measure) -> Vec<Row<'a>> {
    let profile = selection.profile;
    let mut rows: Vec<_> = (profile.threads.iter())
        .map(|thread| {
            let (run, count) = (profile.runs.get(thread.run as usize), thread.count);
            let [blame, wait, work, held, suspect, wall, cause, overhead] = [0; _];
            Row { thread, run, count, blame, wait, work, held, suspect, wall, cause, overhead }
        })
        .collect();
    for sample in selection.by_thread.unwrap_or(&profile.samples) {
        if let Some((thread, measure)) = sample.thread.zip(selection.measure_of(sample)) {
            rows[thread as usize].add(measure, sample.value);
        }
    }
    rows.retain(|row| {
        !selection.is_filtered() || row.blame + row.wait + row.work + row.value(measure) > 0
    });
    rows.sort_by_key(|row| (Reverse((row.value(measure), row.wait + row.work)), row.thread.tid));
    rows
}

/// As [`rows`], but added up for each process. A process that calls `exec` has a row for each program.
pub fn processes<'a>(selection: &Selection<'a>, measure: Measure) -> Vec<Row<'a>> {
    let (mut sums, mut indexes) = (Vec::<Row>::new(), FxHashMap::default());
    for row in rows(selection, measure) {
        let Thread { run, pid, process, .. } = row.thread;
        let index = *indexes.entry((run, pid, process)).or_insert(sums.len());
        match sums.get_mut(index) {
            Some(sum) => {
                sum.count += row.count;
                Measure::ALL.into_iter().for_each(|measure| sum.add(measure, row.value(measure)));
            }
            None => sums.push(row),
        }
    }
    sums.sort_by_key(|row| (Reverse((row.value(measure), row.wait + row.work)), row.thread.pid));
    sums
}

/// The sum of `measure` over `rows`.
pub fn total<'r>(rows: impl IntoIterator<Item = &'r Row<'r>>, measure: Measure) -> u64 {
    rows.into_iter().map(|row| row.value(measure)).sum()
}

/// The waiting of `rows`, as a fraction of their own effort.
pub fn wait_share(rows: &[Row]) -> f64 {
    let [wait, work] = [Measure::Wait, Measure::Work].map(|measure| total(rows, measure));
    Effort { work, wait }.share(wait)
}

/// Whether `rows` belong to more than one process.
pub fn span_processes(rows: &[Row]) -> bool {
    let process = |row: &Row| (row.thread.run, row.thread.pid);
    rows.iter().any(|row| process(row) != process(&rows[0]))
}
