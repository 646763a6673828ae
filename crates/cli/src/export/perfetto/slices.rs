//! What the trace says of one wait or hold.

use lockprof_profile::file::{Class, Event, EventKind};
use rustc_hash::FxHashMap;

use super::schema::{DebugAnnotation, TrackEvent, Type};
use super::writer::{Text, Writer};
use crate::input::Subject;
use crate::text::escape;

pub struct Slices<'a> {
    subject: &'a Subject<'a>,
    /// The interned stack of each context.
    stacks: FxHashMap<u32, u64>,
}

impl<'a> Slices<'a> {
    pub fn new(subject: &'a Subject<'a>) -> Self {
        Self { subject, stacks: FxHashMap::default() }
    }

    /// Nobody holds a condition, so only the moment of its signal is shown.
    pub fn has_slice(&self, event: &Event) -> bool {
        event.is_wait() || !self.is_condition(event)
    }

    fn is_condition(&self, event: &Event) -> bool {
        let locks = &self.subject.selection.profile.locks;
        event.lock.is_some_and(|lock| locks[lock as usize].class() == Class::Condition)
    }

    fn lock_name(&self, event: &Event) -> String {
        let locks = &self.subject.selection.profile.locks;
        event.lock.map(|lock| escape(&locks[lock as usize].name).into()).unwrap_or_default()
    }

    fn named(&self, writer: &mut Writer, kind: Type, verb: &str, event: &Event) -> TrackEvent {
        TrackEvent {
            r#type: kind as i32,
            name_iid: Some(writer.intern(Text::Name, &format!("{verb} {}", self.lock_name(event)))),
            category_iids: vec![writer.intern(Text::Category, verb)],
            ..TrackEvent::default()
        }
    }

    pub fn begin(&mut self, writer: &mut Writer, event: &Event) -> TrackEvent {
        let (verb, metric) =
            if event.is_wait() { ("wait", "wait_ns") } else { ("hold", "blame_ns") };
        let mut notes = self.place(writer, event);
        notes.push(DebugAnnotation { uint_value: Some(event.value_ns), ..note(writer, metric) });
        let flags = [
            ("sampled", event.is_sampled),
            ("gave_up", event.kind() == EventKind::FailedWait),
            ("never_ended", event.kind() == EventKind::OpenWait),
        ];
        for (key, _) in flags.into_iter().filter(|&(_, is_so)| is_so) {
            notes.push(DebugAnnotation { bool_value: Some(true), ..note(writer, key) });
        }
        TrackEvent { debug_annotations: notes, ..self.named(writer, Type::SliceBegin, verb, event) }
    }

    /// The moment at the end of `event`, at which an arrow starts or ends.
    pub fn end_point(&mut self, writer: &mut Writer, event: &Event) -> TrackEvent {
        let verb = match (event.is_wait(), self.is_condition(event)) {
            (true, _) => "wake",
            (false, false) => "release",
            (false, true) => "signal",
        };
        let notes = if self.has_slice(event) { Vec::new() } else { self.place(writer, event) };
        TrackEvent { debug_annotations: notes, ..self.named(writer, Type::Instant, verb, event) }
    }

    /// The lock and the stack.
    fn place(&mut self, writer: &mut Writer, event: &Event) -> Vec<DebugAnnotation> {
        let lock = writer.intern(Text::Value, &self.lock_name(event));
        let new = || writer.intern(Text::Value, &stack(self.subject, event.context));
        let stack = *self.stacks.entry(event.context).or_insert_with(new);
        let text =
            |(key, iid)| DebugAnnotation { string_value_iid: Some(iid), ..note(writer, key) };
        [("lock", lock), ("stack", stack)].map(text).into()
    }
}

fn note(writer: &mut Writer, key: &str) -> DebugAnnotation {
    DebugAnnotation { name_iid: writer.intern(Text::Key, key), ..DebugAnnotation::default() }
}

/// One frame on each line, innermost first.
fn stack(subject: &Subject, context: u32) -> String {
    let selection = &subject.selection;
    let end = match subject.naming.all_frames {
        true => context,
        false => selection.roles.above_standard(selection.profile, context),
    };
    let line = |frame| {
        let place =
            selection.location(frame).map(|place| format!(" ({place})")).unwrap_or_default();
        escape(&format!("{}{place}", subject.naming.name(selection, frame))).into_owned()
    };
    Vec::from_iter(selection.frames(end).map(line)).join("\n")
}
