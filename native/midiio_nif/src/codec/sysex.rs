//! The NIFs behind `midiio_sysex_universal`, which converts universal SysEx messages to and from
//! terms, and those that read .syx files and hex text.

use midiio_core::sysex::file::{self, Salvage, SyxDamage};
use midiio_core::sysex::universal::{
    DeviceIdentity, FrameRate, GeneralMidiMode, MmcCommand, UniversalSysex,
};
use midiio_core::sysex::{SysexCodec, hex};
use rustler::{Atom, Binary, Encoder, Env, NifResult, Term};

use super::scheduling::binary_size;
use crate::error::{badarg, error_tuple};
use crate::fields::{DeferredRangeError, TermField, tagged, tuple_elements};
use crate::{atoms, terms};

tagged!(UniversalSysex<'a> {
    IdentityRequest => identity_request(device),
    IdentityReply => identity_reply(device, identity),
    GeneralMidi => general_midi(device, mode),
    MasterVolume => master_volume(device, volume),
    Mmc => mmc(device, command),
    MtcFullFrame => mtc_full_frame(device, rate, hours, minutes, seconds, frames),
});

tagged!(GeneralMidiMode { On => on, Off => off, Level2 => level2 });

tagged!(FrameRate { Fps24 => fps24, Fps25 => fps25, Fps30Drop => fps30_drop, Fps30 => fps30 });

tagged!(MmcCommand {
    Stop => stop,
    Play => play,
    DeferredPlay => deferred_play,
    FastForward => fast_forward,
    Rewind => rewind,
    RecordStrobe => record_strobe,
    RecordExit => record_exit,
    RecordPause => record_pause,
    Pause => pause,
    Eject => eject,
    Chase => chase,
    CommandErrorReset => command_error_reset,
    Reset => reset,
});

/// An identity is a map, and not a tagged tuple.
impl<'a> TermField<'a> for DeviceIdentity<'a> {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
        terms::map(
            env,
            &[
                (atoms::manufacturer(), &self.manufacturer.to_term(env)),
                (atoms::family(), &self.family),
                (atoms::model(), &self.model),
                (atoms::version(), &self.version.to_term(env)),
            ],
        )
    }

    fn from_term(term: Term<'a>, _: &str, overflow: &mut DeferredRangeError) -> NifResult<Self> {
        let get = |key| {
            term.map_get(key)
                .map_err(|_| badarg("an identity has a manufacturer, family, model and version"))
        };
        let manufacturer = get(atoms::manufacturer())?;
        Ok(Self {
            manufacturer: TermField::from_term(manufacturer, "manufacturer", overflow)?,
            family: TermField::from_term(get(atoms::family())?, "family", overflow)?,
            model: TermField::from_term(get(atoms::model())?, "model", overflow)?,
            version: TermField::from_term(get(atoms::version())?, "version", overflow)?,
        })
    }
}

pub fn decode_universal<'a>(env: Env<'a>, bytes: Binary) -> NifResult<Term<'a>> {
    match UniversalSysex::decode(&bytes) {
        Some(message) => Ok((atoms::ok(), message.to_term(env)).encode(env)),
        None => Ok(atoms::nomatch().encode(env)),
    }
}

/// The input size of [`encode_universal`]. Only the version in an identity reply can be large.
pub fn version_size(message: Term) -> usize {
    match *tuple_elements(&message) {
        [tag, _, identity] if atoms::identity_reply() == tag => {
            identity.map_get(atoms::version()).map_or(0, binary_size)
        }
        _ => 0,
    }
}

pub fn encode_universal<'a>(env: Env<'a>, term: Term<'a>) -> NifResult<Term<'a>> {
    let mut overflow = DeferredRangeError::default();
    let message = UniversalSysex::from_term(term, "universal message", &mut overflow)?;
    let bytes = overflow.check(SysexCodec::encode(&message))?;
    Ok(terms::owned_binary(env, bytes))
}

pub fn parse_file<'a>(env: Env<'a>, contents: Binary) -> NifResult<Term<'a>> {
    let messages = file::parse(&contents).map_err(|it| error_tuple(damage_tuple(env, it)))?;
    Ok((atoms::ok(), binaries(env, messages)).encode(env))
}

pub fn salvage<'a>(env: Env<'a>, contents: Binary) -> NifResult<Term<'a>> {
    let Salvage { messages, damage } = file::salvage(&contents);
    let damage: Vec<_> = damage.into_iter().map(|it| damage_tuple(env, it)).collect();
    Ok((atoms::ok(), binaries(env, messages), damage).encode(env))
}

/// Returns `{FirstMessages, MessageCount, ByteCount, Damage}`. The counts cover all the messages,
/// but only `max_messages` are kept, because millions of small ones would fill the memory.
pub fn summarize<'a>(env: Env<'a>, contents: Binary, max_messages: usize) -> NifResult<Term<'a>> {
    let (mut first_messages, mut message_count, mut byte_count) = (Vec::new(), 0usize, 0usize);
    let damage = file::for_each_message(&contents, &mut |message| {
        message_count += 1;
        byte_count += message.len();
        if first_messages.len() < max_messages {
            first_messages.push(message);
        }
    });
    let damage: Vec<_> = damage.into_iter().map(|it| damage_tuple(env, it)).collect();
    Ok((binaries(env, first_messages), message_count, byte_count, damage).encode(env))
}

fn damage_tuple(env: Env, damage: SyxDamage) -> (Atom, usize) {
    (terms::atom(env, damage.fault.name()), damage.offset)
}

fn binaries(env: Env<'_>, messages: Vec<Vec<u8>>) -> Vec<Term<'_>> {
    messages.into_iter().map(|message| terms::owned_binary(env, message)).collect()
}

pub fn parse_hex<'a>(env: Env<'a>, text: Binary) -> NifResult<Term<'a>> {
    let text = text.as_slice();
    let bytes = hex::decode(text).map_err(|bad| error_tuple((atoms::bad_hex(), bad.offset)))?;
    Ok((atoms::ok(), terms::owned_binary(env, bytes)).encode(env))
}
