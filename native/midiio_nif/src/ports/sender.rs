//! Whatever stands where an output does, as a NIF's argument.

use midiio_ports::{Error, Result};
use rustler::{Atom, Decoder, NifResult, Term};

use super::handle::Handle;
use super::share::Share;
use super::track::Track;
use crate::fault::{failed, not_ours};

pub enum Sender<'a> {
    Port(&'a Handle),
    Track(&'a Track),
    Served(Atom),
}

impl<'a> Decoder<'a> for Sender<'a> {
    #[inline]
    fn decode(term: Term<'a>) -> NifResult<Self> {
        term.decode()
            .map(Self::Port)
            .or_else(|_| term.decode().map(Self::Track))
            .or_else(|_| term.decode().map(Self::Served))
            .map_err(|_| not_ours("not a port that was opened on this node"))
    }
}

impl Sender<'_> {
    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&Share) -> Result<T>) -> NifResult<T> {
        #[inline]
        fn on_port<T>(handle: &Handle, work: impl FnOnce(&Share) -> Result<T>) -> Result<T> {
            handle.own_share.get().map_or_else(|| Err(Error::NotOpen), work)
        }
        match self {
            Self::Port(handle) => on_port(handle, work),
            Self::Served(name) => Handle::served(*name)
                .ok_or(Error::NotOpen)
                .and_then(|handle| on_port(&handle, work)),
            Self::Track(track) => track
                .with_seat(|seat| work(&seat.share).map_err(|error| track.explain(error)))
                .flatten(),
        }
        .map_err(failed)
    }
}
