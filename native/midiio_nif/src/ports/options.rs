//! From checked option maps to the ports' own settings, and from a port to its description.

use std::num::NonZeroU32;
use std::time::Duration;

use midiio_core::filter::Kind;
use midiio_ports::{
    Active, BackendId, Direction, InputChange, InputOptions, OutputOptions, PortInfo, SysexRate,
    Target,
};
use rustler::{Atom, Encoder, Env, NifResult, Term};

use crate::atoms;
use crate::terms::{self, Options};

/// Any term but a number of milliseconds is `infinity`.
pub fn timeout(term: Term) -> Option<Duration> {
    term.decode::<u32>().ok().map(|milliseconds| Duration::from_millis(milliseconds.into()))
}

fn named_backends() -> [(Atom, BackendId); 4] {
    [
        (atoms::alsa(), BackendId::Alsa),
        (atoms::jack(), BackendId::Jack),
        (atoms::midir(), BackendId::Midir),
        (atoms::loopback(), BackendId::Loopback { bus: Vec::new() }),
    ]
}

/// `{loopback, Bus}` is kept as the whole term's external form.
pub fn backend(term: Term) -> BackendId {
    let named = named_backends().into_iter().find(|(name, _)| *name == term);
    named.map_or_else(|| BackendId::Loopback { bus: term.to_binary().to_vec() }, |(_, id)| id)
}

fn backend_term<'a>(env: Env<'a>, id: &BackendId) -> Term<'a> {
    if let BackendId::Loopback { bus } = id
        && let Some((term, _)) = env.binary_to_term(bus)
    {
        return term;
    }
    let named = named_backends().into_iter().find(|(_, other)| other == id);
    named.map_or(atoms::loopback(), |(name, _)| name).encode(env)
}

pub fn direction(name: Atom) -> Direction {
    if name == atoms::input() { Direction::Input } else { Direction::Output }
}

fn direction_name(direction: Direction) -> Atom {
    if direction == Direction::Input { atoms::input() } else { atoms::output() }
}

pub fn target(term: Term) -> NifResult<Target> {
    if let Ok((_listed, id, name)) = term.decode::<(Atom, String, String)>() {
        return Ok(Target::Listed { id, name });
    }
    Ok(match term.decode::<(Atom, String)>()? {
        (tag, name) if tag == atoms::virtual_() => Target::Virtual(name),
        (tag, id) if tag == atoms::id() => Target::Id(id),
        (_, name) => Target::Name(name),
    })
}

pub fn port_info<'a>(env: Env<'a>, backend: &BackendId, info: &PortInfo) -> Term<'a> {
    let hardware =
        info.hardware.map_or(atoms::unknown().encode(env), |hardware| hardware.encode(env));
    terms::map(
        env,
        &[
            (atoms::id(), &info.id),
            (atoms::name(), &info.name()),
            (atoms::direction(), &direction_name(info.direction)),
            (atoms::backend(), &backend_term(env, backend)),
            (atoms::hardware(), &hardware),
        ],
    )
}

pub fn input(options: Options) -> NifResult<InputOptions> {
    let (max_sysex, group) = (options.get(atoms::max_sysex())?, options.get(atoms::group())?);
    Ok(InputOptions {
        max_sysex,
        group,
        framing: options.framing(),
        initial: input_change(options),
    })
}

pub fn input_change(options: Options) -> InputChange {
    let given = |key| options.find::<Term>(key);
    let kinds = [
        (atoms::sysex(), Kind::Sysex),
        (atoms::clock(), Kind::Clock),
        (atoms::active_sensing(), Kind::ActiveSensing),
        (atoms::time_code(), Kind::TimeCode),
    ];
    let ignored = |names: Vec<Atom>| {
        kinds.iter().filter(|(name, _)| names.contains(name)).map(|&(_, kind)| kind).collect()
    };
    InputChange {
        active: given(atoms::active()).map(active),
        ignore: options.find(atoms::ignore()).map(ignored),
        channels: given(atoms::channels())
            .map(|channels| channels.decode().unwrap_or_else(|_| (0..16).collect())),
        max_queue: options.find(atoms::max_queue()),
        sysex_timeout: given(atoms::sysex_timeout()).map(timeout),
        ump: given(atoms::ump()).map(|_| options.protocol(atoms::ump())),
        timed: given(atoms::format()).map(|format| atoms::full() == format),
    }
}

fn active(term: Term) -> Active {
    match (term.decode(), term.decode()) {
        (Ok(credit), _) => Active::Credit(credit),
        (_, Ok(true)) => Active::Always,
        (_, Ok(false)) => Active::Never,
        _ => Active::Once,
    }
}

pub fn active_term(env: Env<'_>, active: Active) -> Term<'_> {
    match active {
        Active::Always => true.encode(env),
        Active::Never => false.encode(env),
        Active::Once => atoms::once().encode(env),
        Active::Credit(credit) => credit.encode(env),
    }
}

pub fn output(options: Options) -> NifResult<OutputOptions> {
    let sysex_rate = match options.find(atoms::sysex_rate()).and_then(NonZeroU32::new) {
        Some(rate) => SysexRate::BytesPerSecond(rate),
        None if options.is(atoms::sysex_rate(), atoms::auto()) => SysexRate::Auto,
        None => SysexRate::Unlimited,
    };
    Ok(OutputOptions {
        max_sysex: options.get(atoms::max_sysex())?,
        sysex_rate,
        send_timeout: timeout(options.get(atoms::send_timeout())?),
        linger: timeout(options.get(atoms::linger())?),
        release_notes: options.get(atoms::release_notes())?,
    })
}
