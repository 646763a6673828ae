//! Writing packets, with each text stored once.

use prost::Message;
use rustc_hash::FxHashMap;

use super::schema::{
    CLEARS_STATE, Interned, InternedData, NEEDS_STATE, Trace, TracePacket, TrackDescriptor,
    TrackEvent,
};
use crate::text::escape;

const SEQUENCE: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Text {
    Category,
    Name,
    Key,
    Value,
}

pub struct Writer {
    pub bytes: Vec<u8>,
    tracks: u64,
    known: FxHashMap<(Text, String), u64>,
    /// The texts that the next event must bring with it.
    new: Option<InternedData>,
}

impl Writer {
    pub fn new() -> Self {
        let mut writer =
            Self { bytes: Vec::new(), tracks: 0, known: FxHashMap::default(), new: None };
        writer.packet(TracePacket { sequence_flags: CLEARS_STATE, ..TracePacket::default() });
        writer
    }

    fn packet(&mut self, packet: TracePacket) {
        let packet = Some(TracePacket { trusted_packet_sequence_id: SEQUENCE, ..packet });
        self.bytes.extend(Trace { packet }.encode_to_vec());
    }

    /// Returns the new track's id.
    pub fn track(&mut self, track: TrackDescriptor) -> u64 {
        self.tracks += 1;
        let name = track.name.as_deref().map(|name| escape(name).into());
        let track_descriptor = Some(TrackDescriptor { uuid: self.tracks, name, ..track });
        self.packet(TracePacket { track_descriptor, ..TracePacket::default() });
        self.tracks
    }

    pub fn event(&mut self, at: u64, event: TrackEvent) {
        let (timestamp, track_event, interned_data) = (Some(at), Some(event), self.new.take());
        let flagged = TracePacket { sequence_flags: NEEDS_STATE, ..TracePacket::default() };
        self.packet(TracePacket { timestamp, track_event, interned_data, ..flagged });
    }

    pub fn intern(&mut self, kind: Text, text: &str) -> u64 {
        let iid = self.known.len() as u64 + 1;
        *self.known.entry((kind, text.into())).or_insert_with(|| {
            let new = self.new.get_or_insert_default();
            let list = match kind {
                Text::Category => &mut new.event_categories,
                Text::Name => &mut new.event_names,
                Text::Key => &mut new.debug_annotation_names,
                Text::Value => &mut new.debug_annotation_string_values,
            };
            list.push(Interned { iid, text: text.into() });
            iid
        })
    }
}
