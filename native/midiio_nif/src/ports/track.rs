//! Tracks. One on a supervised output finds the current port by its name, when it is next used.

use std::sync::OnceLock;

use midiio_ports::{Error, Result, TrackOptions, runtime};
use parking_lot::{Mutex, RwLock};
use rustler::{Atom, Encoder, Env, LocalPid, Monitor, NifResult, Resource, ResourceArc, Term};

use super::handle::{Handle, PortArgument};
use super::owners::Owners;
use super::share::Share;
use crate::atoms;
use crate::fault::{failed, fault};
use crate::terms::Options;

static TRACKS: Owners<Track> = Owners::new();

pub struct Track {
    place: Place,
    /// Kept for each new port of a supervised output.
    options: TrackOptions,
    ending: OnceLock<Atom>,
    owner: Mutex<(LocalPid, Option<Monitor>)>,
}

enum Place {
    Plain(Seat),
    Served(Atom, RwLock<Option<Seat>>),
}

pub struct Seat {
    pub handle: ResourceArc<Handle>,
    pub share: Share,
}

impl Seat {
    fn take(handle: ResourceArc<Handle>, options: TrackOptions) -> Result<Self> {
        let own = handle.own_share.get().ok_or(Error::NotOpen)?;
        let share = handle.share(&own.port, own.output()?.open_track(options)?);
        Ok(Self { handle, share })
    }

    fn leave(&self) {
        self.share.port.output().iter().for_each(|output| output.close_track(self.share.track));
        self.share.abort_packets();
    }
}

#[rustler::resource_impl]
impl Resource for Track {
    fn down<'a>(&'a self, _: Env<'a>, pid: LocalPid, _: Monitor) {
        if let Some(track) = TRACKS.forget(pid, self) {
            runtime::spawn(async move { track.close(atoms::owner_exited()) });
        }
    }
}

impl Track {
    #[inline]
    pub fn with_seat<T>(&self, work: impl FnOnce(&Seat) -> T) -> Result<T> {
        let (name, seat) = match &self.place {
            Place::Plain(seat) => return Ok(work(seat)),
            Place::Served(name, seat) => (*name, seat),
        };
        if let Some(seat) = seat.read().as_ref().filter(|seat| seat.share.port.is_open()) {
            return Ok(work(seat));
        }
        let mut seat = seat.write();
        if !self.is_open() {
            return Err(Error::NotOpen);
        }
        let current = match seat.take().filter(|seat| seat.share.port.is_open()) {
            Some(current) => current,
            None => Seat::take(Handle::served(name).ok_or(Error::Disconnected)?, self.options)?,
        };
        Ok(work(seat.insert(current)))
    }

    /// On a supervised output, a port that closes under a call has only lost its device.
    pub fn explain(&self, error: Error) -> Error {
        match (&error, &self.place) {
            (Error::NotOpen, Place::Served(..)) if self.is_open() => Error::Disconnected,
            _ => error,
        }
    }

    pub fn is_open(&self) -> bool {
        self.ending().is_none()
            && !matches!(&self.place, Place::Plain(seat) if !seat.handle.is_open())
    }

    pub fn owner(&self) -> LocalPid {
        self.owner.lock().0
    }

    /// `closed` or `owner_exited`.
    pub fn ending(&self) -> Option<Atom> {
        self.ending.get().copied()
    }

    fn close(&self, ending: Atom) {
        self.ending.get_or_init(|| ending);
        match &self.place {
            Place::Plain(seat) => seat.leave(),
            Place::Served(_, seat) => seat.write().take().iter().for_each(Seat::leave),
        }
    }

    /// Returns whether the new owner is alive.
    fn give(track: &ResourceArc<Self>, env: Env, heir: Option<LocalPid>) -> bool {
        let mut owner = track.owner.lock();
        heir.inspect(|&heir| TRACKS.remember(heir, track));
        let monitor = heir.and_then(|heir| track.monitor(Some(env), &heir));
        if let (Some(heir), None) = (heir, &monitor) {
            TRACKS.forget(heir, track);
            return false;
        }
        if let Some(old) = std::mem::replace(&mut owner.1, monitor) {
            track.demonitor(Some(env), &old);
            TRACKS.forget(owner.0, track);
        }
        owner.0 = heir.unwrap_or(owner.0);
        true
    }
}

/// On a port, or on a supervised one's name.
#[rustler::nif]
fn open_track<'a>(env: Env<'a>, output: Term<'a>, settings: Options<'a>) -> NifResult<Term<'a>> {
    let options = TrackOptions { reset_controllers: settings.get(atoms::reset_controllers())? };
    runtime::start().map_err(failed)?;
    let place = match output.decode() {
        Ok(name) => Place::Served(name, RwLock::default()),
        Err(_) => Place::Plain(
            Seat::take(output.decode::<PortArgument>()?.handle, options).map_err(failed)?,
        ),
    };
    let track = ResourceArc::new(Track {
        place,
        options,
        ending: OnceLock::new(),
        owner: Mutex::new((env.pid(), None)),
    });
    track
        .with_seat(|_| ())
        .or_else(|error| if error == Error::Disconnected { Ok(()) } else { Err(failed(error)) })?;
    TRACKS.forget_unless(env.pid(), Track::is_open);
    if !Track::give(&track, env, Some(env.pid())) {
        // The caller was killed meanwhile.
        runtime::spawn(async move { track.close(atoms::owner_exited()) });
        return Err(failed(Error::NotOpen));
    }
    Ok((atoms::ok(), track).encode(env))
}

#[rustler::nif]
fn close_track(env: Env, track: ResourceArc<Track>) -> Atom {
    crate::mail::as_caller(env, || track.close(atoms::closed()));
    Track::give(&track, env, None);
    atoms::ok()
}

#[rustler::nif]
fn hand_over_track(env: Env, track: ResourceArc<Track>, heir: LocalPid) -> NifResult<Atom> {
    if !track.is_open() {
        Err(failed(Error::NotOpen))
    } else if track.owner() != env.pid() {
        Err(fault(atoms::not_owner()))
    } else {
        Track::give(&track, env, Some(heir)).then(atoms::ok).ok_or_else(|| fault(atoms::noproc()))
    }
}

#[rustler::nif]
fn kind(term: Term) -> Atom {
    match (term.decode::<&Handle>(), term.decode::<&Track>()) {
        (Ok(_), _) => atoms::port(),
        (_, Ok(_)) => atoms::track(),
        _ => atoms::none(),
    }
}
