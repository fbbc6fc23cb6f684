//! Errors as terms. `{error, {badarg, Text}}` is raised by the Erlang side, with the text.

use std::fmt::Display;

use midiio_core::message::ParseError;
use midiio_ports::Error;
use rustler::{Encoder, Env, Term};

use crate::atoms;

pub fn fault(reason: impl Encoder + 'static) -> rustler::Error {
    rustler::Error::Term(Box::new(reason))
}

pub fn badarg(text: impl Display) -> rustler::Error {
    fault((atoms::badarg(), text.to_string()))
}

/// For an argument that is not the resource that it should be.
pub fn not_ours(text: &'static str) -> rustler::Error {
    fault((atoms::badarg(), atoms::port(), text))
}

pub fn failed(error: Error) -> rustler::Error {
    fault(Reason(error))
}

pub fn unsendable(error: ParseError) -> rustler::Error {
    match error {
        ParseError::UnsupportedStatus(status) => fault((atoms::unsupported_status(), status)),
        malformed => badarg(malformed),
    }
}

pub struct Reason(pub Error);

impl Encoder for Reason {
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
