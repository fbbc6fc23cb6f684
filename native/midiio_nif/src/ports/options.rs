//! Converts between Erlang's option maps and the settings of [`midiio_ports`].
//!
//! `midiio_options` has already checked the values and added the defaults. So where an option is
//! a number or an atom such as `infinity`, anything that is not a number is taken for that atom.

use std::num::NonZeroU32;
use std::ops::Range;
use std::time::Duration;

use midiio_core::filter::MessageClass;
use midiio_core::status::CHANNEL_COUNT;
use midiio_core::ump::Protocol;
use midiio_ports::{
    ActiveMode, BACKENDS, BackendId, BackendOptions, CloseMode, InputChange, InputOptions,
    OpenOptions, OutputOptions, PortTarget, SerialOptions, SysexRate, WireFormat,
};
use rustler::{Atom, Encoder, Env, NifResult, Term};

use super::network;
use crate::atoms;
use crate::terms::{self, OptionMap};

const ALL_CHANNELS: Range<u8> = 0..CHANNEL_COUNT as u8;

/// Encodes the value if there is one, and otherwise `fallback`.
pub fn encode_or(env: Env<'_>, value: Option<impl Encoder>, fallback: impl Encoder) -> Term<'_> {
    match value {
        Some(value) => value.encode(env),
        None => fallback.encode(env),
    }
}

/// Decodes a number of milliseconds. Any other term is `infinity`, which gives `None`.
pub fn decode_timeout(term: Term) -> Option<Duration> {
    let milliseconds: u32 = term.decode().ok()?;
    Some(Duration::from_millis(milliseconds.into()))
}

/// Decodes the settings that inputs and outputs have in common.
pub fn decode_open_options(
    env: Env,
    backend: &BackendId,
    target: PortTarget,
    settings: OptionMap,
) -> NifResult<OpenOptions> {
    Ok(OpenOptions {
        target,
        client: settings.get(atoms::client_name())?,
        wire_format: decode_wire_format(settings),
        backend_options: decode_backend_options(env, backend, settings)?,
    })
}

/// Decodes the options that only this backend takes.
fn decode_backend_options(
    env: Env,
    backend: &BackendId,
    settings: OptionMap,
) -> NifResult<BackendOptions> {
    let Some((_, Some(kind))) = BACKENDS.iter().find(|(name, _)| *name == backend.name) else {
        return Ok(BackendOptions::None);
    };
    Ok(match &kind.default_options {
        BackendOptions::None => BackendOptions::None,
        BackendOptions::Serial(defaults) => BackendOptions::Serial(SerialOptions {
            baud: settings.find(terms::atom(env, "baud")).unwrap_or(defaults.baud),
        }),
        BackendOptions::RtpMidi(_) => {
            BackendOptions::RtpMidi(network::decode_options(settings, atoms::journal())?)
        }
        BackendOptions::NetMidi2(_) => {
            BackendOptions::NetMidi2(network::decode_options(settings, atoms::fec())?)
        }
    })
}

/// Describes a backend's own options, so that Erlang can check them. An integer is described as
/// `{Name, Default, Min, Max}`. Any other option is only named, and `midiio_options` has its rule.
pub fn describe_backend_options<'a>(env: Env<'a>, defaults: &BackendOptions) -> Vec<Term<'a>> {
    let named = |names: &[Atom]| names.iter().map(|name| name.encode(env)).collect();
    let (udp_port, allow, mdns) = (atoms::udp_port(), atoms::allow(), atoms::mdns());
    match defaults {
        BackendOptions::RtpMidi(_) => named(&[udp_port, allow, mdns, atoms::journal()]),
        BackendOptions::NetMidi2(_) => {
            named(&[udp_port, allow, mdns, atoms::fec(), atoms::secret(), atoms::user()])
        }
        BackendOptions::None => Vec::new(),
        BackendOptions::Serial(defaults) => {
            let (min, max) = SerialOptions::BAUD_RANGE.into_inner();
            vec![(terms::atom(env, "baud"), defaults.baud, min, max).encode(env)]
        }
    }
}

pub fn decode_wire_format(settings: OptionMap) -> WireFormat {
    if settings.is(atoms::wire(), atoms::ump()) { WireFormat::Packets } else { WireFormat::Bytes }
}

pub fn decode_input_options(settings: OptionMap) -> NifResult<InputOptions> {
    Ok(InputOptions {
        max_sysex: settings.get(atoms::max_sysex())?,
        wire_format: decode_wire_format(settings),
        group: settings.get(atoms::group())?,
        framing: settings.framing(),
        initial: decode_input_change(settings),
    })
}

/// The names that the `ignore` option takes.
fn message_classes() -> [(Atom, MessageClass); 4] {
    [
        (atoms::sysex(), MessageClass::Sysex),
        (atoms::clock(), MessageClass::Clock),
        (atoms::active_sensing(), MessageClass::ActiveSensing),
        (atoms::time_code(), MessageClass::TimeCode),
    ]
}

/// Decodes the settings that `setopts` can change. One that is absent stays as it is.
pub fn decode_input_change(settings: OptionMap) -> InputChange {
    let given = |key| settings.find::<Term>(key);
    InputChange {
        active: given(atoms::active()).map(decode_active),
        ignore: settings.find(atoms::ignore()).map(decode_ignored),
        channels: given(atoms::channels()).map(decode_channels),
        max_queue: settings.find(atoms::max_queue()),
        sysex_timeout: given(atoms::sysex_timeout()).map(decode_timeout),
        ump: given(atoms::ump()).map(|_| settings.protocol(atoms::ump())),
        // Only the `full` format shows a message's time.
        timed: given(atoms::format()).map(|format| atoms::full() == format),
    }
}

fn decode_ignored(names: Vec<Atom>) -> Vec<MessageClass> {
    let named = message_classes().into_iter().filter(|(name, _)| names.contains(name));
    named.map(|(_, class)| class).collect()
}

/// Decodes a list of channels, or `all`.
fn decode_channels(term: Term) -> Vec<u8> {
    term.decode().unwrap_or_else(|_| ALL_CHANNELS.collect())
}

fn decode_active(term: Term) -> ActiveMode {
    if let Ok(credit) = term.decode() {
        return ActiveMode::Credit(credit);
    }
    match term.decode() {
        Ok(true) => ActiveMode::Always,
        Ok(false) => ActiveMode::Never,
        Err(_) => ActiveMode::Once,
    }
}

pub fn encode_active(env: Env<'_>, active: ActiveMode) -> Term<'_> {
    match active {
        ActiveMode::Always => true.encode(env),
        ActiveMode::Never => false.encode(env),
        ActiveMode::Once => atoms::once().encode(env),
        ActiveMode::Credit(credit) => credit.encode(env),
    }
}

/// Encodes an input's filters and limits for `info`, in the form that `setopts` takes.
pub fn encode_input_settings<'a>(env: Env<'a>, settings: &InputChange) -> Vec<(Atom, Term<'a>)> {
    let ignored_classes = settings.ignore.as_deref().unwrap_or_default();
    let ignored: Vec<_> = message_classes()
        .into_iter()
        .filter(|(_, class)| ignored_classes.contains(class))
        .map(|(name, _)| name)
        .collect();
    let omits_a_channel =
        |channels: &&Vec<u8>| ALL_CHANNELS.into_iter().any(|channel| !channels.contains(&channel));
    let channels = settings.channels.as_ref().filter(omits_a_channel);
    let sysex_timeout = settings.sysex_timeout.flatten().map(|limit| limit.as_millis() as u64);
    let ump = settings.ump.flatten().map(|protocol| match protocol {
        Protocol::Midi1 => atoms::midi1(),
        Protocol::Midi2 => atoms::midi2(),
    });
    vec![
        (atoms::ignore(), ignored.encode(env)),
        (atoms::channels(), encode_or(env, channels, atoms::all())),
        (atoms::max_queue(), settings.max_queue.encode(env)),
        (atoms::sysex_timeout(), encode_or(env, sysex_timeout, atoms::infinity())),
        (atoms::ump(), encode_or(env, ump, false)),
    ]
}

pub fn decode_output_options(settings: OptionMap) -> NifResult<OutputOptions> {
    let sysex_rate = match settings.find(atoms::sysex_rate()).and_then(NonZeroU32::new) {
        Some(rate) => SysexRate::BytesPerSecond(rate),
        None if settings.is(atoms::sysex_rate(), atoms::auto()) => SysexRate::Auto,
        None => SysexRate::Unlimited,
    };
    // An output that carries UMP needs a group and a framing to make packets from MIDI 1.0 bytes.
    let packing = match (decode_wire_format(settings), settings.find(atoms::group())) {
        (WireFormat::Packets, Some(group)) => Some((group, settings.framing())),
        _ => None,
    };
    // When the VM exits, a supervised port closes as it does when its process is stopped.
    let is_supervised = settings.find::<Atom>(atoms::served()).is_some();
    Ok(OutputOptions {
        max_sysex: settings.get(atoms::max_sysex())?,
        packing,
        sysex_rate,
        sysex_gap: decode_timeout(settings.get(atoms::sysex_gap())?).unwrap_or_default(),
        send_timeout: decode_timeout(settings.get(atoms::send_timeout())?),
        linger: decode_timeout(settings.get(atoms::linger())?),
        at_exit: if is_supervised { CloseMode::Abandoned } else { CloseMode::Orderly },
        release_notes: settings.get(atoms::release_notes())?,
    })
}
