//! A trace for Perfetto: a track for each thread, an arrow for each hand-off, and a counter for each large lock.

mod lanes;
mod schema;
mod slices;
mod writer;

use std::collections::BTreeMap;

use anyhow::Result;
use lockprof_analysis::{locks, timeline};
use lockprof_profile::file::Event;

use crate::input::{Subject, require_timeline};
use crate::report::end_of_series;
use crate::text::{duration, escape, say};
use lanes::Edge;
use schema::{
    CounterDescriptor, ProcessDescriptor, ThreadDescriptor, TrackDescriptor, TrackEvent, Type,
};
use slices::Slices;
use writer::Writer;

/// What goes on a track at one moment. The numbers are indexes of events.
enum Mark {
    Begin(usize),
    End,
    /// A release, with its arrows.
    Release(usize, Vec<u64>),
    Wake(usize),
}

/// A time, a track, and what happens there.
type Placed = (u64, u64, Mark);

/// The id of the arrow to a wait.
fn arrow(wait: usize) -> u64 {
    wait as u64 + 1
}

pub fn render(subject: &Subject) -> Result<Vec<u8>> {
    let profile = subject.selection.profile;
    require_timeline(profile, "export perfetto")?;
    let (mut writer, mut slices, events) = (Writer::new(), Slices::new(subject), profile.events());
    let is_shown = |one: &Event| {
        one.lock.is_some() && subject.selection.passes(one.lock, Some(one.thread), one.context)
    };
    let tracks = thread_tracks(subject, &mut writer);
    let mut marks =
        slice_marks(events, &tracks, |one| is_shown(one) && slices.has_slice(one), &mut writer);
    marks.extend(arrow_marks(subject, &tracks, is_shown));
    marks.sort_by_key(|&(at, ..)| at);
    for (at, track_uuid, mark) in marks {
        let event = match mark {
            Mark::Begin(index) => slices.begin(&mut writer, &events[index]),
            Mark::End => TrackEvent { r#type: Type::SliceEnd as i32, ..TrackEvent::default() },
            Mark::Release(index, flow_ids) => {
                TrackEvent { flow_ids, ..slices.end_point(&mut writer, &events[index]) }
            }
            Mark::Wake(index) => TrackEvent {
                terminating_flow_ids: vec![arrow(index)],
                ..slices.end_point(&mut writer, &events[index])
            },
        };
        writer.event(at, TrackEvent { track_uuid, ..event });
    }
    write_counters(subject, &mut writer);
    let missing: u64 = timeline::missing_waits(profile).iter().sum();
    if missing > subject.selection.effort.wait / 100 {
        say(format_args!(
            "warning: {} of the waiting has no slice in the trace",
            duration(missing)
        ));
    }
    Ok(writer.bytes)
}

/// The track of each thread. One that goes on after `exec` keeps its track, under its last name.
fn thread_tracks(subject: &Subject, writer: &mut Writer) -> Vec<u64> {
    let threads = &subject.selection.profile.threads;
    let names = BTreeMap::from_iter(threads.iter().map(|one| (one.pid, &one.process)));
    let processes = BTreeMap::from_iter(names.into_iter().map(|(pid, name)| {
        let process =
            Some(ProcessDescriptor { pid: pid as i32, process_name: escape(name).into() });
        (pid, writer.track(TrackDescriptor { process, ..TrackDescriptor::default() }))
    }));
    let names = BTreeMap::from_iter(threads.iter().map(|one| ((one.pid, one.tid), &one.name)));
    let tracks = BTreeMap::from_iter(names.into_iter().map(|((pid, tid), name)| {
        let thread = Some(ThreadDescriptor {
            pid: pid as i32,
            tid: tid.into(),
            thread_name: escape(name).into(),
        });
        let parent_uuid = Some(processes[&pid]);
        (
            (pid, tid),
            writer.track(TrackDescriptor { thread, parent_uuid, ..TrackDescriptor::default() }),
        )
    }));
    threads.iter().map(|one| tracks[&(one.pid, one.tid)]).collect()
}

fn slice_marks(
    events: &[Event],
    tracks: &[u64],
    is_shown: impl Fn(&Event) -> bool,
    writer: &mut Writer,
) -> Vec<Placed> {
    let (mut by_track, mut marks) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for (index, event) in events.iter().enumerate().filter(|(_, event)| is_shown(event)) {
        by_track
            .entry(tracks[event.thread as usize])
            .or_default()
            .push((event.from_ns..event.to_ns(), index));
    }
    for (thread, slices) in by_track {
        for (number, lane) in lanes::lay_out(slices).into_iter().enumerate() {
            let (name, parent_uuid) = (Some("overlapping".into()), Some(thread));
            let further = TrackDescriptor { name, parent_uuid, ..TrackDescriptor::default() };
            let track = if number == 0 { thread } else { writer.track(further) };
            marks.extend(lane.edges.into_iter().map(|(edge, index)| match edge {
                Edge::Begin => (events[index].from_ns, track, Mark::Begin(index)),
                Edge::End => (events[index].to_ns(), track, Mark::End),
            }));
        }
    }
    marks
}

/// Releases come first, so that each precedes a wake that has the same time.
fn arrow_marks(
    subject: &Subject,
    tracks: &[u64],
    is_shown: impl Fn(&Event) -> bool,
) -> Vec<Placed> {
    let (profile, events) = (subject.selection.profile, subject.selection.profile.events());
    let floor = profile.timeline.as_ref().map_or(0, |timeline| timeline.floor_ns);
    let track = |index: usize| tracks[events[index].thread as usize];
    let (mut releases, mut wakes) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for (wait, hold) in timeline::freeing_holds(events, floor).into_iter().enumerate() {
        // The end of a window cuts holds and waits short, and is no release.
        let is_cut = subject.window.is_some_and(|window| events[wait].to_ns() == window.range.end);
        if let Some(hold) =
            hold.filter(|&hold| !is_cut && is_shown(&events[hold]) && is_shown(&events[wait]))
        {
            releases.entry(hold).or_default().push(arrow(wait));
            wakes.push((
                events[wait].to_ns().max(events[hold].to_ns()),
                track(wait),
                Mark::Wake(wait),
            ));
        }
    }
    let release =
        |(hold, waits): (usize, _)| (events[hold].to_ns(), track(hold), Mark::Release(hold, waits));
    releases.into_iter().map(release).chain(wakes).collect()
}

/// The mean number of threads that were waiting for each lock.
fn write_counters(subject: &Subject, writer: &mut Writer) {
    for row in locks::rows_without_sites(&subject.selection) {
        let Some(series) = timeline::series(subject.selection.profile, row.index, row.wait) else {
            continue;
        };
        let track_uuid = writer.track(TrackDescriptor {
            name: Some(format!("waiters for {}", row.lock.name)),
            counter: Some(CounterDescriptor { unit_name: "threads".into() }),
            ..TrackDescriptor::default()
        });
        let end = end_of_series(subject, series);
        let points = series.wait_ns.iter().zip(0..).map(|(&ns, number)| {
            let from = series.start_ns + number * series.bucket_ns;
            (from, ns as f64 / series.bucket_ns.min(end - from) as f64)
        });
        for (at, value) in points.chain([(end, 0.0)]) {
            let (r#type, double_counter_value) = (Type::Counter as i32, Some(value));
            writer.event(
                at,
                TrackEvent { r#type, track_uuid, double_counter_value, ..TrackEvent::default() },
            );
        }
    }
}
