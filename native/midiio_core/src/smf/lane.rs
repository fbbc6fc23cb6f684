//! Sorts a song's messages into lanes, by their track and channel and by the meta events *port* and
//! *device name*.

use std::collections::HashMap;

use super::meta::MetaEvent;
use super::song::{Song, SongEvent};
use crate::status::CHANNEL_COUNT;

/// All that a route or a mute can know of a message. So a [`super::Selection`] has either all the
/// messages of a lane or none of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane {
    /// Counts from 0.
    pub track: u16,
    /// System messages have none.
    pub channel: Option<u8>,
    /// The port that the track gave last. A track is on port 0 until it says otherwise.
    pub port: u8,
    /// The device name that the track gave last, as the index of the song's first event with that
    /// name.
    name_event: Option<u32>,
}

impl Lane {
    pub(super) fn device_name(self, song: &Song) -> Option<&[u8]> {
        match song.unpack(song.events.get(self.name_event? as usize)?) {
            SongEvent::Meta(MetaEvent::DeviceName { text }) => Some(text),
            _ => None,
        }
    }
}

/// The index of each event that changes its track's port or device name, with the lane that the
/// track's system messages have from there on. They are in the order of the indices.
#[derive(Debug, Default)]
pub(super) struct LaneChanges(Vec<(u32, Lane)>);

impl LaneChanges {
    /// Call this for each meta event in the order of the indices, and then [`Self::unify_names`].
    pub fn observe(&mut self, event: u32, track: u16, meta: MetaEvent) {
        let mut lane = Self::latest(&self.0, track);
        match meta {
            MetaEvent::Port { port } if port != lane.port => lane.port = port,
            MetaEvent::DeviceName { .. } => lane.name_event = Some(event),
            _ => return,
        }
        self.0.push((event, lane));
    }

    /// Makes lanes equal if their names have the same text.
    pub fn unify_names(&mut self, song: &Song) {
        let mut first_events = HashMap::new();
        let mut name_event = None;
        for (event, lane) in &mut self.0 {
            if lane.name_event == Some(*event) {
                name_event = Some(*first_events.entry(lane.device_name(song)).or_insert(*event));
            }
            lane.name_event = lane.name_event.and(name_event);
        }
    }

    /// The lane of the message event with this index.
    #[inline]
    pub fn lane_of(&self, event: u32, track: u16, channel: Option<u8>) -> Lane {
        let (earlier, _) = self.0.split_at(self.0.partition_point(|&(index, _)| index < event));
        Lane { channel, ..Self::latest(earlier, track) }
    }

    pub const fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn latest(changes: &[(u32, Lane)], track: u16) -> Lane {
        match changes.last() {
            Some(&(_, lane)) if lane.track == track => lane,
            _ => Lane { track, ..Lane::default() },
        }
    }
}

/// Whether two of the lanes share a channel although their ports or device names differ. A lane
/// with no name differs from no other in that.
pub(super) fn share_a_channel(lanes: impl Iterator<Item = Lane>) -> bool {
    let mut first_uses = [None::<Lane>; CHANNEL_COUNT];
    for lane in lanes {
        let first_use = lane.channel.and_then(|channel| first_uses.get_mut(usize::from(channel)));
        let Some(first_use) = first_use else { continue };
        let first = first_use.get_or_insert(lane);
        if first.port != lane.port {
            return true;
        }
        if let Some(name) = lane.name_event
            && *first.name_event.get_or_insert(name) != name
        {
            return true;
        }
    }
    false
}
