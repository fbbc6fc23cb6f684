//! The wire format.
//!
//! A datagram is the signature and then commands. A command is a header of four bytes (its code,
//! the payload's length in words, and two bytes that depend on the code) and then the payload.

use std::net::SocketAddr;

use crate::cursor::Cursor;
use crate::{Actions, SocketRole};

pub const SIGNATURE: &[u8] = b"MIDI";
pub const HEADER_LEN: usize = 4;
const WORD_LEN: usize = 4;
const MAX_PAYLOAD_LEN: usize = u8::MAX as usize * WORD_LEN;

pub type Header = [u8; HEADER_LEN];
pub type Nonce = [u8; 16];
pub type Digest = [u8; 32];

pub mod code {
    pub const INVITATION: u8 = 0x01;
    pub const SECRET_PROOF: u8 = 0x02;
    pub const USER_PROOF: u8 = 0x03;
    pub const ACCEPTED: u8 = 0x10;
    pub const PENDING: u8 = 0x11;
    pub const SECRET_CHALLENGE: u8 = 0x12;
    pub const USER_CHALLENGE: u8 = 0x13;
    pub const PING: u8 = 0x20;
    pub const PING_REPLY: u8 = 0x21;
    pub const RETRANSMIT: u8 = 0x80;
    pub const RETRANSMIT_ERROR: u8 = 0x81;
    pub const RESET: u8 = 0x82;
    pub const RESET_REPLY: u8 = 0x83;
    pub const NAK: u8 = 0x8F;
    pub const BYE: u8 = 0xF0;
    pub const BYE_REPLY: u8 = 0xF1;
    pub const DATA: u8 = 0xFF;
}

/// The reasons for a NAK.
pub mod nak {
    pub const NOT_SUPPORTED: u8 = 0x01;
    pub const MALFORMED: u8 = 0x03;
}

/// The reasons for a bye.
pub mod bye {
    pub const UNKNOWN: u8 = 0x00;
    pub const USER: u8 = 0x01;
    pub const TIME_OUT: u8 = 0x04;
    pub const NO_SESSION: u8 = 0x05;
    pub const NO_INVITATION: u8 = 0x06;
    pub const TOO_MANY_SESSIONS: u8 = 0x40;
    pub const NO_CHALLENGE: u8 = 0x41;
    pub const AUTHENTICATION_FAILED: u8 = 0x43;
    pub const UNKNOWN_USER: u8 = 0x44;
    pub const NO_COMMON_METHOD: u8 = 0x45;
    pub const CANCELLED: u8 = 0x80;
}

/// The reason for a retransmit error that says that the command is no longer kept.
const NOT_IN_BUFFER: u8 = 1;

/// A way to authenticate. Each discriminant is its bit in the `methods` of an invitation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Secret = 1,
    User = 2,
}

/// An [`Identity`](super::Identity) as it is on the wire.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub name: &'a [u8],
    pub product_id: &'a [u8],
}

/// One command. It has no `Debug`, because a digest and its nonce let a reader guess the secret.
#[derive(Clone, Copy)]
pub enum Command<'a> {
    Invitation {
        names: Names<'a>,
        methods: u8,
    },
    /// The answer to a challenge. It has a user's name if the method is [`Method::User`].
    Proof {
        digest: Digest,
        user: Option<&'a [u8]>,
    },
    Accepted(Names<'a>),
    /// The listener is asking a person whether to accept.
    Pending(Names<'a>),
    /// `has_failed` says that the previous proof was wrong.
    Challenge {
        method: Method,
        has_failed: bool,
        nonce: Nonce,
        names: Names<'a>,
    },
    Ping(u32),
    PingReply(u32),
    /// A `count` of zero asks for everything from `first` on.
    Retransmit {
        first: u16,
        count: u16,
    },
    RetransmitError(u16),
    Reset,
    ResetReply,
    Nak {
        reason: u8,
        refused: Header,
    },
    Bye(u8),
    ByeReply,
    Data {
        number: u16,
        packets: &'a [u8],
    },
    /// A command that we can't read, with the reason for its NAK. It is written as that NAK.
    Unreadable {
        reason: u8,
        header: Header,
    },
}

/// The commands of a datagram. There are none if it lacks the signature.
pub fn parse(datagram: &[u8]) -> impl Iterator<Item = Command<'_>> {
    let mut rest = Cursor(datagram.strip_prefix(SIGNATURE).unwrap_or_default());
    std::iter::from_fn(move || {
        let header @ [code, words, ..]: Header = rest.array()?;
        let payload = rest.bytes(usize::from(words) * WORD_LEN);
        if payload.is_none() {
            rest = Cursor(&[]);
        }
        Some(match payload.and_then(|payload| Command::read(header, Cursor(payload))) {
            Some(command) => command,
            // A NAK is never refused, or two peers could trade them for ever.
            None if code == code::NAK => Command::Nak { reason: header[2], refused: [0; _] },
            None => Command::Unreadable { reason: nak::MALFORMED, header },
        })
    })
}

/// Sends the commands as one datagram. They must fit in one.
pub fn transmit(commands: &[Command], to: SocketAddr, actions: &mut dyn Actions) {
    let mut datagram = SIGNATURE.to_vec();
    for command in commands {
        command.write(&mut datagram);
    }
    actions.transmit(SocketRole::Control, to, &datagram);
}

impl<'a> Command<'a> {
    /// Returns `None` if the payload is too short. What follows the known fields is ignored.
    fn read(header: Header, mut payload: Cursor<'a>) -> Option<Self> {
        let [code, _, first, second] = header;
        let number = u16::from_be_bytes([first, second]);
        Some(match code {
            code::DATA => Self::Data { number, packets: payload.0 },
            code::INVITATION => {
                Self::Invitation { names: Names::read(first, payload)?, methods: second }
            }
            code::SECRET_PROOF => Self::Proof { digest: payload.array()?, user: None },
            code::USER_PROOF => {
                Self::Proof { digest: payload.array()?, user: Some(unpadded(payload.0)) }
            }
            code::ACCEPTED => Self::Accepted(Names::read(first, payload)?),
            code::PENDING => Self::Pending(Names::read(first, payload)?),
            code::SECRET_CHALLENGE | code::USER_CHALLENGE => Self::Challenge {
                method: if code == code::USER_CHALLENGE { Method::User } else { Method::Secret },
                has_failed: second != 0,
                nonce: payload.array()?,
                names: Names::read(first, payload)?,
            },
            code::PING => Self::Ping(payload.u32()?),
            code::PING_REPLY => Self::PingReply(payload.u32()?),
            code::RETRANSMIT => Self::Retransmit { first: number, count: payload.u16()? },
            code::RETRANSMIT_ERROR => Self::RetransmitError(payload.u16()?),
            code::RESET => Self::Reset,
            code::RESET_REPLY => Self::ResetReply,
            code::NAK => Self::Nak { reason: first, refused: payload.array()? },
            code::BYE => Self::Bye(first),
            code::BYE_REPLY => Self::ByeReply,
            _ => Self::Unreadable { reason: nak::NOT_SUPPORTED, header },
        })
    }

    /// Appends the command to `out`.
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut put = |code, data, fields: &[&[u8]]| write_fields(code, data, fields, out);
        match *self {
            Self::Invitation { names, methods } => {
                put(code::INVITATION, [names.words(), methods], &[names.name, names.product_id]);
            }
            Self::Proof { digest, user: None } => put(code::SECRET_PROOF, [0, 0], &[&digest]),
            Self::Proof { digest, user: Some(user) } => {
                put(code::USER_PROOF, [0, 0], &[&digest, user]);
            }
            Self::Accepted(names) => {
                put(code::ACCEPTED, [names.words(), 0], &[names.name, names.product_id]);
            }
            Self::Pending(names) => {
                put(code::PENDING, [names.words(), 0], &[names.name, names.product_id]);
            }
            Self::Challenge { method, has_failed, nonce, names } => {
                let code = match method {
                    Method::Secret => code::SECRET_CHALLENGE,
                    Method::User => code::USER_CHALLENGE,
                };
                let data = [names.words(), u8::from(has_failed)];
                put(code, data, &[&nonce, names.name, names.product_id]);
            }
            Self::Ping(id) => put(code::PING, [0, 0], &[&id.to_be_bytes()]),
            Self::PingReply(id) => put(code::PING_REPLY, [0, 0], &[&id.to_be_bytes()]),
            Self::Retransmit { first, count } => {
                put(code::RETRANSMIT, first.to_be_bytes(), &[&count.to_be_bytes()]);
            }
            Self::RetransmitError(number) => {
                put(code::RETRANSMIT_ERROR, [NOT_IN_BUFFER, 0], &[&number.to_be_bytes()]);
            }
            Self::Reset => put(code::RESET, [0, 0], &[]),
            Self::ResetReply => put(code::RESET_REPLY, [0, 0], &[]),
            Self::Nak { reason, refused: header } | Self::Unreadable { reason, header } => {
                put(code::NAK, [reason, 0], &[&header]);
            }
            Self::Bye(reason) => put(code::BYE, [reason, 0], &[]),
            Self::ByeReply => put(code::BYE_REPLY, [0, 0], &[]),
            Self::Data { number, packets } => put(code::DATA, number.to_be_bytes(), &[packets]),
        }
    }
}

/// Appends a command whose payload is these fields, each padded to a whole word. A payload is cut
/// off at the longest that a header can describe.
pub fn write_fields(code: u8, data: [u8; 2], fields: &[&[u8]], out: &mut Vec<u8>) {
    let padded = |field: &[u8]| field.len().next_multiple_of(WORD_LEN);
    let len = fields.iter().map(|field| padded(field)).sum::<usize>().min(MAX_PAYLOAD_LEN);
    out.extend_from_slice(&[code, (len / WORD_LEN) as u8, data[0], data[1]]);
    let end = out.len() + len;
    for field in fields {
        out.extend_from_slice(field);
        out.resize(out.len() + padded(field) - field.len(), 0);
    }
    out.truncate(end);
}

/// The full number that is nearest to `near` and ends in these 16 bits. It is `None` if it would
/// be negative.
pub fn extend_number(number: u16, near: u64) -> Option<u64> {
    near.checked_add_signed(number.wrapping_sub(near as u16).cast_signed().into())
}

impl<'a> Names<'a> {
    fn read(name_words: u8, mut payload: Cursor<'a>) -> Option<Self> {
        // MIDI 2.0 Workbench gives its name's length as zero.
        let len =
            if name_words == 0 { payload.0.len() } else { usize::from(name_words) * WORD_LEN };
        Some(Self { name: unpadded(payload.bytes(len)?), product_id: unpadded(payload.0) })
    }

    const fn words(self) -> u8 {
        self.name.len().div_ceil(WORD_LEN) as u8
    }
}

fn unpadded(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}
