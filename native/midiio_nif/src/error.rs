//! Builds the `{error, Reason}` results of NIFs.
//!
//! Rustler returns a [`rustler::Error::Term`] as an error tuple, and raises nothing. A user's
//! mistake is returned as `{error, {badarg, Text}}`, which `midiio_error` raises as `badarg` with
//! the text as its explanation.

use std::fmt::Display;

use midiio_core::message::ParseError;
use midiio_ports::Error;
use rustler::{Encoder, Env, Term};

use crate::atoms;

/// Makes the NIF return `{error, Reason}`.
pub fn error_tuple(reason: impl Encoder + 'static) -> rustler::Error {
    rustler::Error::Term(Box::new(reason))
}

/// Reports invalid data, such as a malformed message.
pub fn badarg(text: impl Display) -> rustler::Error {
    error_tuple((atoms::badarg(), text.to_string()))
}

/// Reports an argument that is not the expected resource. The extra `port` in the reason makes the
/// Erlang side blame that argument, and not the data that came with it.
pub fn bad_resource(text: &'static str) -> rustler::Error {
    error_tuple((atoms::badarg(), atoms::port(), text))
}

/// Reports the failure of a port or a backend.
pub fn port_error(error: Error) -> rustler::Error {
    error_tuple(ErrorReason(error))
}

/// Reports bytes that cannot be sent. An unsupported status is returned, and the rest is `badarg`.
pub fn invalid_message(error: ParseError) -> rustler::Error {
    match error {
        ParseError::UnsupportedStatus(status) => error_tuple((atoms::unsupported_status(), status)),
        malformed => badarg(malformed),
    }
}

/// Encodes an [`Error`] as a `midiio:reason()`.
pub struct ErrorReason(pub Error);

impl Encoder for ErrorReason {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        match &self.0 {
            Error::BackendUnavailable(text) => (atoms::backend_unavailable(), text).encode(env),
            Error::NotFound(names) => (atoms::not_found(), names).encode(env),
            Error::Ambiguous(names) => (atoms::ambiguous(), names).encode(env),
            Error::OpenFailed(text) => (atoms::open_failed(), text).encode(env),
            Error::NotOpen => atoms::not_open().encode(env),
            Error::Disconnected => atoms::disconnected().encode(env),
            Error::TooLarge(max) => (atoms::too_large(), max).encode(env),
            Error::ScheduleFull => atoms::schedule_full().encode(env),
            Error::Timeout => atoms::timeout().encode(env),
        }
    }
}
