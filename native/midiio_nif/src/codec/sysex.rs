//! `midiio_sysex` and `midiio_sysex_universal`.

use midiio_core::sysex::file::{self, Salvage};
use midiio_core::sysex::universal::{FrameRate, GeneralMidi, Identity, Transport, Universal};
use midiio_core::sysex::{Typed, hex};
use rustler::{Encoder, Env, NifResult, Term};

use crate::fault::{badarg, fault};
use crate::fields::{Field, Misfit, tagged};
use crate::{atoms, terms};

tagged!(Universal<'a> {
    IdentityRequest => identity_request(device),
    IdentityReply => identity_reply(device, identity),
    GeneralMidi => general_midi(device, mode),
    MasterVolume => master_volume(device, volume),
    Mmc => mmc(device, command),
    MtcFullFrame => mtc_full_frame(device, rate, hours, minutes, seconds, frames),
});

tagged!(GeneralMidi { On => on, Off => off, Level2 => level2 });

tagged!(FrameRate { Fps24 => fps24, Fps25 => fps25, Fps30Drop => fps30_drop, Fps30 => fps30 });

tagged!(Transport {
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

impl<'a> Field<'a> for Identity<'a> {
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

    fn from_term(term: Term<'a>, _: &str, misfit: &mut Misfit) -> NifResult<Self> {
        let get = |key| {
            term.map_get(key)
                .map_err(|_| badarg("an identity has a manufacturer, family, model and version"))
        };
        Ok(Self {
            manufacturer: Field::from_term(get(atoms::manufacturer())?, "manufacturer", misfit)?,
            family: Field::from_term(get(atoms::family())?, "family", misfit)?,
            model: Field::from_term(get(atoms::model())?, "model", misfit)?,
            version: Field::from_term(get(atoms::version())?, "version", misfit)?,
        })
    }
}

pub fn decode_universal<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    Universal::decode(bytes).map_or(atoms::nomatch().encode(env), |message| {
        (atoms::ok(), message.to_term(env)).encode(env)
    })
}

pub fn encode_universal(term: Term<'_>) -> NifResult<Term<'_>> {
    let mut misfit = Misfit::default();
    let bytes = Typed::encode(&Universal::from_term(term, "universal message", &mut misfit)?);
    misfit.or(bytes).map(|bytes| terms::owned_binary(term.get_env(), bytes))
}

pub fn salvage<'a>(env: Env<'a>, contents: &[u8]) -> Term<'a> {
    let Salvage { messages, damage } = file::salvage(contents);
    let messages: Vec<_> =
        messages.into_iter().map(|message| terms::owned_binary(env, message)).collect();
    let damage: Vec<_> = damage
        .iter()
        .map(|damage| (terms::atom(env, damage.fault.name()), damage.offset))
        .collect();
    (atoms::ok(), messages, damage).encode(env)
}

pub fn parse_hex<'a>(env: Env<'a>, text: &[u8]) -> NifResult<Term<'a>> {
    let bytes = hex::decode(text).map_err(|bad| fault((atoms::bad_hex(), bad.offset)))?;
    Ok((atoms::ok(), terms::owned_binary(env, bytes)).encode(env))
}
