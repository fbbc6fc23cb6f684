//! Builds the content of an incoming message, in the form that the input's owner has asked for.

use midiio_core::raw_message::{RawMessage, ShortMessage};
use midiio_ports::ReceivedContent;
use rustler::{Atom, Env, Term};

use crate::terms::OptionMap;
use crate::{atoms, message, terms};

/// The options that decide which terms an input's messages become.
#[derive(Clone, Copy, Default)]
pub struct DeliveryFormat {
    /// Whether a message is `{midi, Port, Content, Time}`, and not `{midi, Content}`.
    pub full: bool,
    /// Whether the content is a term such as `{note_on, ...}`, and not a binary.
    pub decode: bool,
}

impl DeliveryFormat {
    /// Applies the `format` and `decode` options, where they are given.
    pub fn update(&mut self, settings: OptionMap) {
        if let Some(format) = settings.find::<Atom>(atoms::format()) {
            self.full = format == atoms::full();
        }
        if let Some(decode) = settings.find(atoms::decode()) {
            self.decode = decode;
        }
    }

    /// Does what [`Self::encode_content`] does for a short message, with less work.
    #[inline]
    pub fn encode_short(self, env: Env<'_>, short: ShortMessage) -> Term<'_> {
        if self.decode {
            message::to_decoded_term(env, RawMessage::Short(short))
        } else {
            terms::binary(env, &short)
        }
    }

    pub fn encode_content(self, env: Env<'_>, content: ReceivedContent) -> Term<'_> {
        match content {
            ReceivedContent::Message(raw) if self.decode => message::to_decoded_term(env, raw),
            ReceivedContent::Message(raw) => terms::raw_message(env, raw),
            ReceivedContent::Packet(packet) => terms::binary(env, &packet),
        }
    }
}
