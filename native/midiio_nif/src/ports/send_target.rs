//! Resolves the first argument of an output NIF, which can be a port, a track or a name.

use midiio_ports::{Error, Result};
use rustler::{Atom, Decoder, NifResult, Term};

use super::resource::{PortResource, not_a_port};
use super::send_context::SendContext;
use super::track::TrackResource;
use crate::error::port_error;

/// Anything that can be passed where an output is expected. It borrows the resource from the term,
/// so decoding it changes no reference count.
pub enum SendTarget<'a> {
    Port(&'a PortResource),
    Track(&'a TrackResource),
    /// The name of a supervised port, which may have no open port at present.
    Supervised(Atom),
}

impl<'a> Decoder<'a> for SendTarget<'a> {
    fn decode(term: Term<'a>) -> NifResult<Self> {
        Self::from_term(term).ok_or_else(not_a_port)
    }
}

impl<'a> SendTarget<'a> {
    #[inline(always)]
    pub fn from_term(term: Term<'a>) -> Option<Self> {
        term.try_get_resource()
            .map(Self::Port)
            .or_else(|| term.try_get_resource().map(Self::Track))
            .or_else(|| term.decode().ok().map(Self::Supervised))
    }

    /// Calls `work` with the target's context, and turns an error into the NIF's result.
    pub fn with<T>(&self, work: impl FnOnce(&SendContext) -> Result<T>) -> NifResult<T> {
        self.with_raw_error(work).map_err(port_error)
    }

    /// Like [`Self::with`], but leaves the error as it is.
    #[inline(always)]
    pub fn with_raw_error<T>(&self, work: impl FnOnce(&SendContext) -> Result<T>) -> Result<T> {
        match self {
            Self::Port(resource) => with_port(resource, work),
            Self::Supervised(name) => match PortResource::find_supervised(*name) {
                Some(resource) => with_port(&resource, work),
                None => Err(Error::NotOpen),
            },
            Self::Track(track) => track
                .with_attachment(|attachment| {
                    work(&attachment.context).map_err(|error| track.translate_error(error))
                })
                .flatten(),
        }
    }
}

#[inline]
fn with_port<T>(
    resource: &PortResource,
    work: impl FnOnce(&SendContext) -> Result<T>,
) -> Result<T> {
    match resource.send_context.get() {
        Some(context) => work(context),
        // The port is an input, or is still opening.
        None => Err(Error::NotOpen),
    }
}
