//! `midiio_message` and `midiio_stream`.

use midiio_core::loss::Loss;
use midiio_core::message::{Message, ParseError};
use midiio_core::scanner::{Scanner, Token};
use midiio_core::wire::Wire;
use rustler::{Atom, Encoder, Env, NifResult, Term};

use crate::fault::{fault, unsendable};
use crate::fields::Field;
use crate::message::to_wire;
use crate::{atoms, terms};

/// Judges a message as a send would.
pub fn check<'a>(env: Env<'a>, bytes: &[u8]) -> NifResult<Term<'a>> {
    Wire::check(bytes).map(|()| atoms::ok().encode(env)).map_err(unsendable)
}

pub fn decode<'a>(env: Env<'a>, bytes: &[u8]) -> NifResult<Term<'a>> {
    let message = Message::parse(bytes).map_err(|error| match error {
        ParseError::Empty => fault(atoms::empty()),
        ParseError::NoStatus(byte) => fault((atoms::no_status(), byte)),
        ParseError::UnsupportedStatus(byte) => fault((atoms::unsupported_status(), byte)),
        ParseError::WrongLength { expected, .. } => fault((atoms::wrong_length(), expected)),
        ParseError::BadDataByte { offset } => fault((atoms::bad_data_byte(), offset)),
        ParseError::UnterminatedSysex => fault((atoms::unterminated_sysex(), 0)),
    })?;
    Ok((atoms::ok(), message.to_term(env)).encode(env))
}

pub fn encode(term: Term<'_>) -> NifResult<Term<'_>> {
    to_wire(term).map(|wire| terms::wire(term.get_env(), wire))
}

/// The scanner's state as a plain term, so that a stream is a value like any other.
type State = (u8, u8, u8, usize);

const fn save(scanner: Scanner) -> State {
    match scanner {
        Scanner::Idle => (0, 0, 0, 0),
        Scanner::Running { status } => (1, status, 0, 0),
        Scanner::Begun { status } => (2, status, 0, 0),
        Scanner::Half { status, first } => (3, status, first, 0),
        Scanner::SysEx { len } => (4, 0, 0, len),
        Scanner::Skipping => (5, 0, 0, 0),
    }
}

const fn restore((kind, status, first, len): State) -> Scanner {
    match kind {
        0 => Scanner::Idle,
        1 => Scanner::Running { status },
        2 => Scanner::Begun { status },
        3 => Scanner::Half { status, first },
        4 => Scanner::SysEx { len },
        _ => Scanner::Skipping,
    }
}

/// Gives messages, `{part, Bytes}` and `complete` for SysEx, and drops. After the bytes, `timeout`
/// gives up what is unfinished.
pub fn scan<'a>(
    env: Env<'a>,
    bytes: &[u8],
    (state, max_sysex, then): (State, usize, Atom),
) -> NifResult<Term<'a>> {
    let mut scanner = restore(state);
    let mut tokens = Vec::new();
    let mut emit = |token| {
        tokens.push(match token {
            Token::Short(short) => terms::binary(env, &short),
            Token::SysExPart(part) => (atoms::part(), terms::binary(env, part)).encode(env),
            Token::SysExEnd => atoms::complete().encode(env),
            Token::SysExLost(why) => terms::dropped(env, why, 1),
            Token::Malformed => terms::dropped(env, Loss::Malformed, 1),
        });
    };
    scanner.feed(bytes, max_sysex, &mut emit);
    if then == atoms::timeout() {
        scanner.abandon(Loss::SysexTimeout, &mut emit);
    }
    Ok((tokens, save(scanner)).encode(env))
}
