//! SysEx7 and SysEx8 packets, and cutting a message into them.

use super::packet::{DATA128, Packet, SYSEX7};

/// Whether SysEx7 packets carry F0 and F7. The standard says that they don't.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    #[default]
    Standard,
    Inclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Complete,
    Start,
    Continue,
    End,
}

impl Place {
    pub const fn ends(self) -> bool {
        matches!(self, Self::Complete | Self::End)
    }
}

/// Packets of different streams may interleave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    SysEx7 { group: u8 },
    SysEx8 { group: u8, id: u8 },
}

impl Stream {
    pub(super) const fn bytes_per_packet(self) -> usize {
        match self {
            Self::SysEx7 { .. } => 6,
            Self::SysEx8 { .. } => 13,
        }
    }

    /// `data` is at most `bytes_per_packet` long.
    pub fn packet(self, place: Place, data: &[u8]) -> Packet {
        let header = (place as u8) << 4 | data.len() as u8;
        let data = data.iter().copied();
        match self {
            Self::SysEx7 { group } => Packet::new(SYSEX7, group, [header].into_iter().chain(data)),
            // The count includes the stream id.
            Self::SysEx8 { group, id } => {
                Packet::new(DATA128, group, [header + 1, id].into_iter().chain(data))
            }
        }
    }
}

/// A SysEx packet as it was found. A field that is `None` held an impossible value.
#[derive(Clone, Copy, Debug)]
pub struct Fragment<'a> {
    pub stream: Stream,
    pub place: Option<Place>,
    pub data: Option<&'a [u8]>,
}

impl<'a> Fragment<'a> {
    pub fn of(packet: &'a Packet) -> Option<Self> {
        let [_, header, body @ ..] = packet.padded();
        let (group, status, count) = (packet.group(), header >> 4, usize::from(header & 0x0F));
        let (stream, data) = match (packet.message_type(), body) {
            (SYSEX7, _) => (Stream::SysEx7 { group }, body.get(..count).filter(|_| count <= 6)),
            // Statuses 8 and 9 are mixed data sets.
            (DATA128, [id, ..]) if !matches!(status, 8 | 9) => {
                (Stream::SysEx8 { group, id: *id }, body.get(1..count))
            }
            _ => return None,
        };
        let places = [Place::Complete, Place::Start, Place::Continue, Place::End];
        Some(Self { stream, place: places.get(usize::from(status)).copied(), data })
    }
}

/// The packets of one message, made as they are asked for.
#[derive(Debug)]
pub struct Fragments<B> {
    stream: Stream,
    bytes: B,
    /// What is still to go, or `None` after the last packet.
    rest: Option<std::ops::Range<usize>>,
    started: bool,
}

impl<B: AsRef<[u8]>> Fragments<B> {
    pub fn sysex8(group: u8, id: u8, payload: B) -> Self {
        let rest = Some(0..payload.as_ref().len());
        Self { stream: Stream::SysEx8 { group, id }, bytes: payload, rest, started: false }
    }

    pub const fn is_finished(&self) -> bool {
        self.rest.is_none()
    }

    /// `message` has its F0 and F7.
    pub fn sysex7(group: u8, framing: Framing, message: B) -> Self {
        let len = message.as_ref().len();
        let rest = Some(match framing {
            Framing::Standard => 1..len.saturating_sub(1),
            Framing::Inclusive => 0..len,
        });
        Self { stream: Stream::SysEx7 { group }, bytes: message, rest, started: false }
    }
}

impl<B: AsRef<[u8]>> Iterator for Fragments<B> {
    type Item = Packet;

    fn next(&mut self) -> Option<Packet> {
        let rest = self.rest.take()?;
        let end = rest.end.min(rest.start + self.stream.bytes_per_packet());
        self.rest = (end < rest.end).then_some(end..rest.end);
        let place = match (std::mem::replace(&mut self.started, true), &self.rest) {
            (false, None) => Place::Complete,
            (false, Some(_)) => Place::Start,
            (true, Some(_)) => Place::Continue,
            (true, None) => Place::End,
        };
        Some(self.stream.packet(place, self.bytes.as_ref().get(rest.start..end)?))
    }
}
