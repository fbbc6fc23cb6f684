//! Where a song wants its messages to go, by the meta events *port* and *device name*.

use super::meta::MetaEvent;
use super::song::{SendableMessage, Song, SongEvent};
use crate::status::CHANNEL_COUNT;

/// The latest port and device name that a track has given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Destination<'a> {
    /// A track is on port 0 until it says otherwise.
    pub port: u8,
    pub device_name: Option<&'a [u8]>,
}

/// The destination that a track has from one of its events on.
#[derive(Clone, Copy, Debug)]
struct Change {
    event: u32,
    track: u16,
    port: u8,
    /// The index of the event that has the name.
    name_event: Option<u32>,
}

/// Every change of destination in a song, in the order of the song's events.
#[derive(Debug, Default)]
pub(super) struct Destinations(Vec<Change>);

impl Destinations {
    /// Call this for each meta event, in the order of the indices. Most change nothing.
    pub fn observe(&mut self, event: u32, track: u16, meta: MetaEvent) {
        let mut change = match self.0.last() {
            Some(&last) if last.track == track => Change { event, ..last },
            _ => Change { event, track, port: 0, name_event: None },
        };
        match meta {
            MetaEvent::Port { port } if port != change.port => change.port = port,
            MetaEvent::DeviceName { .. } => change.name_event = Some(event),
            _ => return,
        }
        self.0.push(change);
    }

    /// The destination of the event with this index, which is in this track.
    pub fn of<'a>(&self, song: &'a Song, event: u32, track: u16) -> Destination<'a> {
        let earlier = self.0.get(..self.0.partition_point(|change| change.event < event));
        match earlier.and_then(<[Change]>::last) {
            Some(change) if change.track == track => Destination {
                port: change.port,
                device_name: change.name_event.and_then(|event| device_name(song, event)),
            },
            _ => Destination::default(),
        }
    }

    pub const fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn device_name(song: &Song, event: u32) -> Option<&[u8]> {
    match song.unpack(song.events.get(event as usize)?) {
        SongEvent::Meta(MetaEvent::DeviceName { text }) => Some(text),
        _ => None,
    }
}

/// Whether two of the messages share a channel although their ports or device names differ.
pub(super) fn share_a_channel<'a>(
    messages: impl Iterator<Item = (SendableMessage<'a>, Destination<'a>)>,
) -> bool {
    let mut first_uses = [None::<Destination>; CHANNEL_COUNT];
    for (message, destination) in messages {
        let first_use = message.channel().and_then(|it| first_uses.get_mut(usize::from(it)));
        let Some(first_use) = first_use else { continue };
        let first = first_use.get_or_insert(destination);
        if first.port != destination.port {
            return true;
        }
        if let Some(name) = destination.device_name
            && *first.device_name.get_or_insert(name) != name
        {
            return true;
        }
    }
    false
}
