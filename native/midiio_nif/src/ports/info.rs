//! `info/1`.

use midiio_ports::{Closing, Error, TrackId};
use rustler::{Encoder, Env, NifResult, Term};

use super::handle::Handle;
use super::options;
use super::sender::Sender;
use crate::fault::failed;
use crate::{atoms, terms};

#[rustler::nif]
fn info<'a>(env: Env<'a>, sender: Sender) -> NifResult<Term<'a>> {
    let track = match sender {
        Sender::Port(handle) => return describe(env, handle, TrackId::OUTPUT),
        Sender::Track(track) => track,
        Sender::Served(_) => return Err(failed(Error::NotOpen)),
    };
    let away = || {
        Ok(terms::map(
            env,
            &[(atoms::connected(), &false), (atoms::state(), &atoms::disconnected())],
        ))
    };
    let info = track
        .with_seat(|seat| describe(env, &seat.handle, seat.share.track))
        .unwrap_or_else(|_| away())?;
    let info = track.ending().map_or(Ok(info), |ending| info.map_put(atoms::state(), ending))?;
    let connected = track.is_open() && info.map_get(atoms::connected())?.decode()?;
    info.map_put(atoms::owner(), track.owner())?
        .map_put(atoms::open(), track.is_open())?
        .map_put(atoms::connected(), connected)
}

fn describe<'a>(env: Env<'a>, handle: &Handle, track: TrackId) -> NifResult<Term<'a>> {
    let port = handle.port.get().ok_or_else(|| failed(Error::NotOpen))?;
    let (owner, form, sysex) = {
        let route = handle.route.lock();
        (route.owner, route.form, route.sysex)
    };
    let mut settings = Vec::new();
    let (connected, traffic, queued, own) = match port.input() {
        Ok(input) => {
            let status = input.status();
            let progress = status
                .sysex_progress
                .map_or(atoms::none().encode(env), |bytes| (bytes, atoms::unknown()).encode(env));
            settings = options::input_settings(env, &status.settings);
            let own = vec![
                (atoms::direction(), atoms::input().encode(env)),
                (atoms::active(), options::active_term(env, status.active)),
                (
                    atoms::format(),
                    if form.full { atoms::full() } else { atoms::binary() }.encode(env),
                ),
                (atoms::sysex(), sysex.encode(env)),
                (atoms::decode(), form.decode.encode(env)),
                (atoms::sysex_progress(), progress),
            ];
            (status.connected, status.traffic, status.queued, own)
        }
        Err(_) => {
            let output = port.output().map_err(failed)?;
            let status = output.status(track);
            let progress = status
                .sysex_progress
                .map_or(atoms::none().encode(env), |progress| progress.encode(env));
            let own = vec![
                (atoms::direction(), atoms::output().encode(env)),
                (atoms::backlog(), (status.backlog.as_millis() as u64).encode(env)),
                (atoms::scheduled(), status.scheduled.encode(env)),
                (atoms::sysex_progress(), progress),
                (atoms::max_sysex(), output.max_sysex().encode(env)),
            ];
            (status.connected, status.traffic, status.queued, own)
        }
    };
    let state = match port.closing() {
        Some(Closing::Orderly) => atoms::closed(),
        Some(Closing::Abandoned) => atoms::owner_exited(),
        None if connected => atoms::connected(),
        None => atoms::disconnected(),
    };
    let drops = port.drops();
    let by_reason: Vec<_> =
        drops.iter().map(|(why, count)| (terms::loss(env, *why), count as &dyn Encoder)).collect();
    let shared = [
        (atoms::owner(), owner.encode(env)),
        (atoms::state(), state.encode(env)),
        (atoms::open(), port.is_open().encode(env)),
        (atoms::connected(), (connected && port.is_open()).encode(env)),
        (atoms::messages(), traffic.messages.encode(env)),
        (atoms::bytes(), traffic.bytes.encode(env)),
        (atoms::queued(), queued.encode(env)),
        (atoms::drops(), drops.iter().map(|(_, count)| count).sum::<u64>().encode(env)),
        (atoms::drops_by_reason(), terms::map(env, &by_reason)),
    ];
    let device = options::port_info(env, &handle.backend, port.info());
    shared
        .into_iter()
        .chain(own)
        .chain(settings)
        .try_fold(device, |map, (key, value)| map.map_put(key, value))
}
