//! The resource behind a track's reference, and the NIFs that open, close and transfer tracks.
//!
//! A track lets one process share an output with others. It has its own scheduled messages and
//! sounding notes, which are cancelled and released when it closes or its owner exits.
//!
//! A supervised output is a named `midiio_port` process, which opens a new port each time its
//! device returns.

use std::sync::OnceLock;

use midiio_ports::{Error, LatePolicy, Result, TrackOptions, runtime};
use parking_lot::{Mutex, RwLock};
use rustler::{Atom, Encoder, Env, LocalPid, Monitor, NifResult, Resource, ResourceArc, Term};

use super::registry::OwnerRegistry;
use super::resource::{PortArgument, PortResource};
use super::send_context::SendContext;
use crate::error::{error_tuple, port_error};
use crate::terms::OptionMap;
use crate::{atoms, mail};

/// The tracks that each process owns.
static TRACKS: OwnerRegistry<TrackResource> = OwnerRegistry::new();

/// What a track's reference points to.
///
/// A track on a plain port ends with that port. A track on a supervised output outlives each of
/// the output's ports: when it is used after its port has closed, it looks up the current port by
/// name and attaches to that.
pub struct TrackResource {
    output: TrackOutput,
    /// These are kept for attaching to each new port of a supervised output.
    options: TrackOptions,
    /// This is set to `closed` or `owner_exited` when the track closes.
    close_reason: OnceLock<Atom>,
    owner: Mutex<TrackOwner>,
}

enum TrackOutput {
    Port(TrackAttachment),
    /// The output's name, and the attachment to the port that the track last used.
    Supervised(Atom, RwLock<Option<TrackAttachment>>),
}

struct TrackOwner {
    pid: LocalPid,
    monitor: Option<Monitor>,
}

/// A track's registration with one port.
pub struct TrackAttachment {
    pub resource: ResourceArc<PortResource>,
    pub context: SendContext,
}

impl TrackAttachment {
    fn attach(resource: ResourceArc<PortResource>, options: TrackOptions) -> Result<Self> {
        // Only an output that has opened has a context.
        let port_context = resource.send_context.get().ok_or(Error::NotOpen)?;
        let track = port_context.output()?.open_track(options)?;
        let context = resource.new_send_context(&port_context.port, track);
        Ok(Self { resource, context })
    }

    fn detach(&self) {
        if let Ok(output) = self.context.port.output() {
            output.close_track(self.context.track);
        }
        self.context.drop_unfinished_sysex();
    }
}

#[rustler::resource_impl]
impl Resource for TrackResource {
    fn down<'a>(&'a self, _: Env<'a>, pid: LocalPid, _: Monitor) {
        if let Some(track) = TRACKS.remove(pid, self) {
            runtime::spawn(async move { track.close(atoms::owner_exited()) });
        }
    }
}

impl TrackResource {
    /// Calls `work` with the track's attachment. On a supervised output this first attaches to the
    /// current port if it must, and fails with [`Error::Disconnected`] if there is none.
    #[inline]
    pub fn with_attachment<T>(&self, work: impl FnOnce(&TrackAttachment) -> T) -> Result<T> {
        let (name, latest) = match &self.output {
            TrackOutput::Port(attachment) => return Ok(work(attachment)),
            TrackOutput::Supervised(name, latest) => (*name, latest),
        };
        if let Some(attachment) = &*latest.read()
            && attachment.context.port.is_open()
        {
            return Ok(work(attachment));
        }
        let mut latest = latest.write();
        if !self.is_open() {
            return Err(Error::NotOpen);
        }
        // Another thread may have attached while this one held neither lock.
        let current = match latest.take().filter(|attachment| attachment.context.port.is_open()) {
            Some(attachment) => attachment,
            None => {
                let resource = PortResource::find_supervised(name).ok_or(Error::Disconnected)?;
                TrackAttachment::attach(resource, self.options)?
            }
        };
        Ok(work(latest.insert(current)))
    }

    /// Converts a port's error to the track's. If the port of a supervised output closes during a
    /// call, the track is still open and has only lost its device.
    pub fn translate_error(&self, error: Error) -> Error {
        match (&error, &self.output) {
            (Error::NotOpen, TrackOutput::Supervised(..)) if self.is_open() => Error::Disconnected,
            _ => error,
        }
    }

    pub fn is_open(&self) -> bool {
        if self.close_reason().is_some() {
            return false;
        }
        match &self.output {
            TrackOutput::Port(attachment) => attachment.resource.is_open(),
            TrackOutput::Supervised(..) => true,
        }
    }

    pub fn owner(&self) -> LocalPid {
        self.owner.lock().pid
    }

    pub fn close_reason(&self) -> Option<Atom> {
        self.close_reason.get().copied()
    }

    fn close(&self, reason: Atom) {
        self.close_reason.get_or_init(|| reason);
        match &self.output {
            TrackOutput::Port(attachment) => attachment.detach(),
            TrackOutput::Supervised(_, latest) => {
                let mut latest = latest.write();
                if let Some(attachment) = latest.take() {
                    attachment.detach();
                }
            }
        }
    }
}

/// Makes `pid` the track's owner. If that process has exited, this changes nothing and returns
/// `false`.
fn set_owner(env: Env, track: &ResourceArc<TrackResource>, pid: LocalPid) -> bool {
    let mut owner = track.owner.lock();
    // The track is registered before it is monitored, because `down` looks it up in the registry.
    TRACKS.insert(pid, track);
    let Some(monitor) = track.monitor(Some(env), &pid) else {
        TRACKS.remove(pid, track);
        return false;
    };
    unregister_owner(env, track, &mut owner);
    *owner = TrackOwner { pid, monitor: Some(monitor) };
    true
}

fn unregister_owner(env: Env, track: &ResourceArc<TrackResource>, owner: &mut TrackOwner) {
    if let Some(monitor) = owner.monitor.take() {
        track.demonitor(Some(env), &monitor);
        TRACKS.remove(owner.pid, track);
    }
}

/// Opens a track for the caller. `output` is a port, or the name of a supervised one.
#[rustler::nif]
fn open_track<'a>(env: Env<'a>, output: Term<'a>, settings: OptionMap<'a>) -> NifResult<Term<'a>> {
    let late =
        if settings.is(atoms::late(), atoms::skip()) { LatePolicy::Skip } else { LatePolicy::Play };
    let options =
        TrackOptions { reset_controllers: settings.get(atoms::reset_controllers())?, late };
    runtime::start().map_err(port_error)?;
    let output = match output.decode() {
        Ok(name) => TrackOutput::Supervised(name, RwLock::default()),
        Err(_) => {
            let resource = output.decode::<PortArgument>()?.resource;
            TrackOutput::Port(TrackAttachment::attach(resource, options).map_err(port_error)?)
        }
    };
    let track = ResourceArc::new(TrackResource {
        output,
        options,
        close_reason: OnceLock::new(),
        owner: Mutex::new(TrackOwner { pid: env.pid(), monitor: None }),
    });
    // This attaches to a supervised output's current port. If its device is disconnected, the track
    // still opens, and attaches when it is next used.
    match track.with_attachment(|_| ()) {
        Ok(()) | Err(Error::Disconnected) => {}
        Err(error) => return Err(port_error(error)),
    }
    // A track stays registered when its port closes, so the caller's old ones are removed here.
    TRACKS.retain(env.pid(), TrackResource::is_open);
    if !set_owner(env, &track, env.pid()) {
        // The caller was killed during this call.
        runtime::spawn(async move { track.close(atoms::owner_exited()) });
        return Err(port_error(Error::NotOpen));
    }
    Ok((atoms::ok(), track).encode(env))
}

#[rustler::nif]
fn close_track(env: Env, track: ResourceArc<TrackResource>) -> Atom {
    mail::as_caller(env, || track.close(atoms::closed()));
    unregister_owner(env, &track, &mut track.owner.lock());
    atoms::ok()
}

#[rustler::nif]
fn transfer_track(
    env: Env,
    track: ResourceArc<TrackResource>,
    new_owner: LocalPid,
) -> NifResult<Atom> {
    if !track.is_open() {
        return Err(port_error(Error::NotOpen));
    }
    if track.owner() != env.pid() {
        return Err(error_tuple(atoms::not_owner()));
    }
    if !set_owner(env, &track, new_owner) {
        return Err(error_tuple(atoms::noproc()));
    }
    Ok(atoms::ok())
}

/// Returns `port` or `track` for such a reference from this node, and `none` for any other term.
#[rustler::nif]
fn resource_type(term: Term) -> Atom {
    if term.decode::<&PortResource>().is_ok() {
        atoms::port()
    } else if term.decode::<&TrackResource>().is_ok() {
        atoms::track()
    } else {
        atoms::none()
    }
}
