//! From checked option maps to the ports' own settings, and from a port to its description.

use std::num::NonZeroU32;
use std::time::Duration;

use midiio_core::filter::Kind;
use midiio_core::ump::Protocol;
use midiio_ports::{
    Active, BACKENDS, BackendId, Cargo, Closeness, Closing, DeviceInfo, Direction, InputChange,
    InputOptions, Opening, OutputOptions, PortInfo, SysexRate, Target, Wanted,
};
use rustler::{Atom, Encoder, Env, NifResult, Term};

use crate::atoms;
use crate::terms::{self, Options};

/// Any term but a number of milliseconds is `infinity`.
pub fn timeout(term: Term) -> Option<Duration> {
    term.decode::<u32>().ok().map(|milliseconds| Duration::from_millis(milliseconds.into()))
}

/// A name or `{Name, Bus}`, which is kept as the whole term's external form.
pub fn backend(term: Term) -> NifResult<BackendId> {
    let (name, bus) = match term.decode::<(Term, Term)>() {
        Ok((name, _)) => (name, term.to_binary().to_vec()),
        Err(_) => (term, Vec::new()),
    };
    let name = name.atom_to_string()?;
    let listed = BACKENDS.iter().find(|(listed, _)| *listed == name);
    listed.map(|&(name, _)| BackendId { name, bus }).ok_or(rustler::Error::BadArg)
}

fn backend_term<'a>(env: Env<'a>, id: &BackendId) -> Term<'a> {
    let on_a_bus =
        Some(&id.bus).filter(|bus| !bus.is_empty()).and_then(|bus| env.binary_to_term(bus));
    on_a_bus.map_or_else(|| terms::atom(env, id.name).encode(env), |(term, _)| term)
}

pub fn opening(backend: &BackendId, target: Term, settings: Options) -> NifResult<Opening> {
    let kind =
        BACKENDS.iter().find(|(name, _)| *name == backend.name).and_then(|(_, kind)| kind.as_ref());
    let own_options = kind.iter().flat_map(|kind| kind.options).map(|option| {
        settings.find(terms::atom(target.get_env(), option.name)).unwrap_or(option.default)
    });
    Ok(Opening {
        target: self::target(target)?,
        client: settings.get(atoms::client_name())?,
        cargo: cargo(settings),
        own_options: own_options.collect(),
    })
}

pub fn cargo(settings: Options) -> Cargo {
    if settings.is(atoms::wire(), atoms::ump()) { Cargo::Packets } else { Cargo::Bytes }
}

pub fn direction(name: Atom) -> Direction {
    if name == atoms::input() { Direction::Input } else { Direction::Output }
}

fn direction_name(direction: Direction) -> Atom {
    if direction == Direction::Input { atoms::input() } else { atoms::output() }
}

fn closenesses() -> [(Atom, Closeness); 4] {
    [
        (atoms::exact(), Closeness::Exact),
        (atoms::whole(), Closeness::Whole),
        (atoms::ending(), Closeness::Ending),
        (atoms::part(), Closeness::Part),
    ]
}

pub fn closeness_name(closeness: Closeness) -> Atom {
    closenesses()
        .into_iter()
        .find(|&(_, other)| other == closeness)
        .map_or(atoms::part(), |(name, _)| name)
}

/// `{virtual, Name}`, or a map for [`wanted`].
fn target(term: Term) -> NifResult<Target> {
    match term.decode::<(Atom, String)>() {
        Ok((_virtual, name)) => Ok(Target::Virtual(name)),
        Err(_) => term.decode().map(wanted).map(Target::Existing),
    }
}

/// The name stands under the loosest closeness that will do.
pub fn wanted(facts: Options) -> Wanted {
    Wanted {
        id: facts.find(atoms::id()),
        name: closenesses()
            .into_iter()
            .find_map(|(key, loosest)| Some((facts.find(key)?, loosest))),
        device: DeviceInfo {
            manufacturer: facts.find(atoms::manufacturer()),
            product: facts.find(atoms::product()),
            serial: facts.find(atoms::serial()),
            vendor_id: facts.find(atoms::vendor_id()),
            product_id: facts.find(atoms::product_id()),
            socket: facts.find(atoms::socket()),
        },
    }
}

fn device<'a>(env: Env<'a>, device: &DeviceInfo) -> Term<'a> {
    fn told<T: Encoder>(key: Atom, value: &Option<T>) -> Option<(Atom, &dyn Encoder)> {
        Some((key, value.as_ref()?))
    }
    let facts = [
        told(atoms::manufacturer(), &device.manufacturer),
        told(atoms::product(), &device.product),
        told(atoms::serial(), &device.serial),
        told(atoms::vendor_id(), &device.vendor_id),
        told(atoms::product_id(), &device.product_id),
        told(atoms::socket(), &device.socket),
    ];
    terms::map(env, &facts.into_iter().flatten().collect::<Vec<_>>())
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
            (atoms::device(), &device(env, &info.device)),
            (atoms::midi2(), &info.midi2),
            (
                atoms::group(),
                &info.group.map_or(atoms::none().encode(env), |group| group.encode(env)),
            ),
        ],
    )
}

pub fn input(options: Options) -> NifResult<InputOptions> {
    let (max_sysex, group) = (options.get(atoms::max_sysex())?, options.get(atoms::group())?);
    Ok(InputOptions {
        max_sysex,
        cargo: cargo(options),
        group,
        framing: options.framing(),
        initial: input_change(options),
    })
}

fn kinds() -> [(Atom, Kind); 4] {
    [
        (atoms::sysex(), Kind::Sysex),
        (atoms::clock(), Kind::Clock),
        (atoms::active_sensing(), Kind::ActiveSensing),
        (atoms::time_code(), Kind::TimeCode),
    ]
}

/// As `setopts` takes them.
pub fn input_settings<'a>(env: Env<'a>, settings: &InputChange) -> Vec<(Atom, Term<'a>)> {
    let is_ignored = |kind: &Kind| settings.ignore.iter().flatten().any(|ignored| ignored == kind);
    let ignored: Vec<_> =
        kinds().into_iter().filter(|(_, kind)| is_ignored(kind)).map(|(name, _)| name).collect();
    let channels = settings
        .channels
        .as_ref()
        .filter(|channels| !(0..16).all(|channel| channels.contains(&channel)));
    let sysex_timeout = settings.sysex_timeout.flatten().map(|limit| limit.as_millis() as u64);
    let ump = settings
        .ump
        .flatten()
        .map(|protocol| if protocol == Protocol::Midi1 { atoms::midi1() } else { atoms::midi2() });
    vec![
        (atoms::ignore(), ignored.encode(env)),
        (
            atoms::channels(),
            channels.map_or(atoms::all().encode(env), |channels| channels.encode(env)),
        ),
        (atoms::max_queue(), settings.max_queue.encode(env)),
        (
            atoms::sysex_timeout(),
            sysex_timeout.map_or(atoms::infinity().encode(env), |limit| limit.encode(env)),
        ),
        (atoms::ump(), ump.map_or(false.encode(env), |protocol| protocol.encode(env))),
    ]
}

pub fn input_change(options: Options) -> InputChange {
    let given = |key| options.find::<Term>(key);
    let ignored = |names: Vec<Atom>| {
        kinds().iter().filter(|(name, _)| names.contains(name)).map(|&(_, kind)| kind).collect()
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
        packing: options
            .find(atoms::group())
            .filter(|_| cargo(options) == Cargo::Packets)
            .map(|group| (group, options.framing())),
        sysex_rate,
        sysex_gap: timeout(options.get(atoms::sysex_gap())?).unwrap_or_default(),
        send_timeout: timeout(options.get(atoms::send_timeout())?),
        linger: timeout(options.get(atoms::linger())?),
        at_exit: if options.find::<Atom>(atoms::served()).is_some() {
            Closing::Abandoned
        } else {
            Closing::Orderly
        },
        release_notes: options.get(atoms::release_notes())?,
    })
}
