//! Reads and writes the packets of Apple's session protocol, which begin with `FF FF`.

use crate::cursor::Cursor;

const SIGNATURE: [u8; 2] = [0xFF, 0xFF];
const VERSION: u32 = 2;
/// Peers ignore the padding of a clock packet. With this padding, a peer says that it sends
/// feedback promptly and understands [`super::checksum`].
const MIDIIO_PADDING: [u8; 3] = *b"mio";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SessionPacket<'a> {
    Invitation(Greeting<'a>),
    Acceptance(Greeting<'a>),
    Refusal(Greeting<'a>),
    Goodbye(Greeting<'a>),
    Clock(ClockPacket),
    /// One half of the number is the sequence number of the last packet that was received. Peers
    /// disagree about which.
    Feedback {
        ssrc: u32,
        halves: [u16; 2],
    },
}

/// The fields of the packets that begin and end a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Greeting<'a> {
    /// The caller chooses this number, and the listener's answer repeats it.
    pub token: u32,
    /// The number that identifies the sender, which RTP calls its synchronisation source.
    pub ssrc: u32,
    /// It may be empty, and may end with a zero byte.
    pub name: &'a [u8],
}

/// One of the three packets in an exchange of times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ClockPacket {
    pub ssrc: u32,
    /// The step of the exchange, from 0 to 2. Each step's sender fills in the time of that index.
    pub step: u8,
    pub times: [u64; 3],
    pub is_from_midiio: bool,
}

impl<'a> SessionPacket<'a> {
    /// Whether the datagram belongs to the session protocol, and not to RTP.
    pub fn has_signature(datagram: &[u8]) -> bool {
        datagram.starts_with(&SIGNATURE)
    }

    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut cursor = Cursor(datagram.strip_prefix(&SIGNATURE)?);
        match &cursor.array()? {
            b"IN" => Greeting::parse(cursor).map(Self::Invitation),
            b"OK" => Greeting::parse(cursor).map(Self::Acceptance),
            b"NO" => Greeting::parse(cursor).map(Self::Refusal),
            b"BY" => Greeting::parse(cursor).or(Greeting::without_token(cursor)).map(Self::Goodbye),
            b"CK" => Some(Self::Clock(ClockPacket {
                ssrc: cursor.u32()?,
                step: cursor.u8()?,
                is_from_midiio: cursor.array()? == MIDIIO_PADDING,
                times: [cursor.u64()?, cursor.u64()?, cursor.u64()?],
            })),
            b"RS" => {
                Some(Self::Feedback { ssrc: cursor.u32()?, halves: [cursor.u16()?, cursor.u16()?] })
            }
            _ => None,
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = SIGNATURE.to_vec();
        match self {
            Self::Invitation(greeting) => greeting.write(b"IN", &mut bytes),
            Self::Acceptance(greeting) => greeting.write(b"OK", &mut bytes),
            Self::Refusal(greeting) => greeting.write(b"NO", &mut bytes),
            Self::Goodbye(greeting) => greeting.write(b"BY", &mut bytes),
            Self::Clock(ClockPacket { ssrc, step, times, is_from_midiio }) => {
                bytes.extend(b"CK");
                bytes.extend(ssrc.to_be_bytes());
                bytes.push(step);
                bytes.extend(if is_from_midiio { MIDIIO_PADDING } else { [0; 3] });
                bytes.extend(times.into_iter().flat_map(u64::to_be_bytes));
            }
            Self::Feedback { ssrc, halves } => {
                bytes.extend(b"RS");
                bytes.extend(ssrc.to_be_bytes());
                bytes.extend(halves.into_iter().flat_map(u16::to_be_bytes));
            }
        }
        bytes
    }
}

impl<'a> Greeting<'a> {
    fn parse(mut cursor: Cursor<'a>) -> Option<Self> {
        cursor.u32().filter(|&version| version == VERSION)?;
        Some(Self { token: cursor.u32()?, ssrc: cursor.u32()?, name: cursor.0 })
    }

    /// Some peers leave the token out of a goodbye.
    fn without_token(mut cursor: Cursor) -> Option<Self> {
        cursor.u32().filter(|&version| version == VERSION)?;
        Some(Self { token: 0, ssrc: cursor.u32()?, name: &[] })
    }

    fn write(self, letters: &[u8; 2], bytes: &mut Vec<u8>) {
        bytes.extend(letters);
        bytes.extend([VERSION, self.token, self.ssrc].into_iter().flat_map(u32::to_be_bytes));
        if !self.name.is_empty() {
            bytes.extend(self.name);
            bytes.push(0);
        }
    }
}
