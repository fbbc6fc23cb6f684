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
    fn decode(term: Term<'a>) -> NifResult<Self> {
        Self::of(term).ok_or_else(|| not_ours("not a port that was opened on this node"))
    }
}

impl<'a> Sender<'a> {
    #[inline(always)]
    pub fn of(term: Term<'a>) -> Option<Self> {
        term.try_get_resource()
            .map(Self::Port)
            .or_else(|| term.try_get_resource().map(Self::Track))
            .or_else(|| term.decode().ok().map(Self::Served))
    }

    pub fn with<T>(&self, work: impl FnOnce(&Share) -> Result<T>) -> NifResult<T> {
        self.try_with(work).map_err(failed)
    }

    #[inline(always)]
    pub fn try_with<T>(&self, work: impl FnOnce(&Share) -> Result<T>) -> Result<T> {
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
    }
}
