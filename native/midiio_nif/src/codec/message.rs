//! The NIFs behind `midiio_message` and `midiio_stream`. They validate, decode and encode single
//! MIDI 1.0 messages, and find the messages in a byte stream.

use midiio_core::loss::Loss;
use midiio_core::message::{Message, ParseError};
use midiio_core::raw_message::RawMessage;
use midiio_core::scanner::{ScanToken, Scanner};
use rustler::{Binary, Encoder, Env, NifResult, Term};

use super::scheduling::binary_size;
use crate::error::{error_tuple, invalid_message};
use crate::fields::{TermField, tuple_elements};
use crate::message::to_raw;
use crate::{atoms, terms};

/// Validates a message, and fails with the error that sending it would give.
pub fn check<'a>(env: Env<'a>, bytes: Binary) -> NifResult<Term<'a>> {
    RawMessage::check(&bytes).map_err(invalid_message)?;
    Ok(atoms::ok().encode(env))
}

pub fn decode<'a>(env: Env<'a>, bytes: Binary) -> NifResult<Term<'a>> {
    let message = Message::parse(&bytes).map_err(|error| match error {
        ParseError::Empty => error_tuple(atoms::empty()),
        ParseError::NoStatus(byte) => error_tuple((atoms::no_status(), byte)),
        ParseError::UnsupportedStatus(byte) => error_tuple((atoms::unsupported_status(), byte)),
        ParseError::WrongLength { expected, .. } => error_tuple((atoms::wrong_length(), expected)),
        ParseError::BadDataByte { offset } => error_tuple((atoms::bad_data_byte(), offset)),
        ParseError::UnterminatedSysex => error_tuple((atoms::unterminated_sysex(), 0)),
    })?;
    Ok((atoms::ok(), message.to_term(env)).encode(env))
}

pub fn encode<'a>(env: Env<'a>, term: Term<'a>) -> NifResult<Term<'a>> {
    Ok(terms::raw_message(env, to_raw(term)?))
}

/// A [`Scanner`] as the term `{Tag, Status, FirstDataByte, SysexLength}`, with 0 in the unused
/// fields. Keeping it in a term makes an Erlang stream an immutable value and not a handle.
type ScannerTerm = (u8, u8, u8, usize);

/// `midiio_stream` depends on this value, because it starts a stream with a tuple of zeros.
const TAG_IDLE: u8 = 0;
const TAG_RUNNING: u8 = 1;
const TAG_FIRST_DATA: u8 = 2;
const TAG_SECOND_DATA: u8 = 3;
const TAG_SYSEX: u8 = 4;
const TAG_SKIPPING: u8 = 5;

const fn scanner_to_term(scanner: Scanner) -> ScannerTerm {
    match scanner {
        Scanner::Idle => (TAG_IDLE, 0, 0, 0),
        Scanner::Running { status } => (TAG_RUNNING, status, 0, 0),
        Scanner::AwaitingFirstData { status } => (TAG_FIRST_DATA, status, 0, 0),
        Scanner::AwaitingSecondData { status, first } => (TAG_SECOND_DATA, status, first, 0),
        Scanner::SysEx { len } => (TAG_SYSEX, 0, 0, len),
        Scanner::Skipping => (TAG_SKIPPING, 0, 0, 0),
    }
}

const fn scanner_from_term((tag, status, first, len): ScannerTerm) -> Scanner {
    match tag {
        TAG_IDLE => Scanner::Idle,
        TAG_RUNNING => Scanner::Running { status },
        TAG_FIRST_DATA => Scanner::AwaitingFirstData { status },
        TAG_SECOND_DATA => Scanner::AwaitingSecondData { status, first },
        TAG_SYSEX => Scanner::SysEx { len },
        _ => Scanner::Skipping,
    }
}

/// Scans more bytes of a stream, and returns `{Tokens, NewState}`.
///
/// A token is a short message as a binary, `{part, Bytes}` for a piece of a SysEx, `complete` for
/// the end of one, or a drop. The Erlang side joins the pieces. If `expire` is true, a message that
/// is unfinished after these bytes is dropped.
pub fn scan<'a>(
    env: Env<'a>,
    bytes: Binary,
    state: ScannerTerm,
    max_sysex: usize,
    expire: bool,
) -> NifResult<Term<'a>> {
    let mut scanner = scanner_from_term(state);
    let mut tokens = Vec::new();
    let mut emit = |token| {
        tokens.push(match token {
            ScanToken::Short(short) => terms::binary(env, &short),
            ScanToken::SysExPart(part) => (atoms::part(), terms::binary(env, part)).encode(env),
            ScanToken::SysExEnd => atoms::complete().encode(env),
            ScanToken::SysExLost(loss) => terms::dropped(env, loss, 1),
            ScanToken::Malformed => terms::dropped(env, Loss::Malformed, 1),
        });
    };
    scanner.feed(&bytes, max_sysex, &mut emit);
    if expire {
        scanner.abandon(Loss::SysexTimeout, &mut emit);
    }
    Ok((tokens, scanner_to_term(scanner)).encode(env))
}

/// The input size of [`encode`]. Only the payload of a SysEx can be large.
pub fn payload_size(message: Term) -> usize {
    match *tuple_elements(&message) {
        [tag, payload] if atoms::sysex() == tag => binary_size(payload),
        _ => 0,
    }
}
