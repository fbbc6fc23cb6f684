//! Small conversions that ports and codecs share.

use midiio_core::loss::Loss;
use midiio_core::ump::{Framing, Protocol};
use midiio_core::wire::Wire;
use rustler::{Atom, Decoder, Encoder, Env, NewBinary, NifResult, Resource, ResourceArc, Term};

use crate::atoms;

/// A larger SysEx becomes a binary where it lies, so that delivering it takes no time.
const COPIED: usize = 16 << 10;

#[derive(Default)]
pub struct Blob(Vec<u8>);

#[rustler::resource_impl]
impl Resource for Blob {}

pub fn binary<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    NewBinary::from_slice(env, bytes).into()
}

pub fn owned_binary(env: Env<'_>, bytes: Vec<u8>) -> Term<'_> {
    if bytes.len() <= COPIED {
        return binary(env, &bytes);
    }
    ResourceArc::new(Blob(bytes)).make_binary(env, |blob| &blob.0).encode(env)
}

/// A SysEx without its F0 and F7.
pub fn payload(env: Env<'_>, sysex: Vec<u8>) -> Term<'_> {
    fn inside(sysex: &[u8]) -> &[u8] {
        sysex.get(1..sysex.len().saturating_sub(1)).unwrap_or_default()
    }
    if sysex.len() <= COPIED {
        return binary(env, inside(&sysex));
    }
    ResourceArc::new(Blob(sysex)).make_binary(env, |blob| inside(&blob.0)).encode(env)
}

pub fn wire(env: Env<'_>, wire: Wire) -> Term<'_> {
    match wire {
        Wire::SysEx(bytes) => owned_binary(env, bytes),
        other => binary(env, &other),
    }
}

/// Only for the names in our own source, since atoms are never freed.
pub fn atom(env: Env, name: &'static str) -> Atom {
    Atom::from_str(env, name).unwrap_or_else(|_| atoms::unknown())
}

pub fn loss(env: Env, why: Loss) -> Atom {
    atom(env, why.name())
}

pub struct Dropped(pub Loss, pub u64);

impl Encoder for Dropped {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        (atoms::dropped(), loss(env, self.0), self.1).encode(env)
    }
}

pub fn dropped(env: Env<'_>, why: Loss, count: u64) -> Term<'_> {
    Dropped(why, count).encode(env)
}

pub fn map<'a>(env: Env<'a>, pairs: &[(Atom, &dyn Encoder)]) -> Term<'a> {
    pairs.iter().fold(Term::map_new(env), |map, (key, value)| {
        map.map_put(key, value.encode(env)).unwrap_or(map)
    })
}

/// A map that the Erlang side has checked.
#[derive(Clone, Copy)]
pub struct Options<'a>(Term<'a>);

impl<'a> Decoder<'a> for Options<'a> {
    fn decode(term: Term<'a>) -> NifResult<Self> {
        Ok(Self(term))
    }
}

impl<'a> Options<'a> {
    pub fn get<T: Decoder<'a>>(self, key: Atom) -> NifResult<T> {
        self.0.map_get(key)?.decode()
    }

    /// `None` when the option is absent, or has no value of this type.
    pub fn find<T: Decoder<'a>>(self, key: Atom) -> Option<T> {
        self.get(key).ok()
    }

    pub fn is(self, key: Atom, value: Atom) -> bool {
        self.find(key) == Some(value)
    }

    pub fn framing(self) -> Framing {
        if self.is(atoms::sysex_framing(), atoms::inclusive()) {
            Framing::Inclusive
        } else {
            Framing::Standard
        }
    }

    pub fn protocol(self, key: Atom) -> Option<Protocol> {
        let named = [(atoms::midi1(), Protocol::Midi1), (atoms::midi2(), Protocol::Midi2)];
        named.into_iter().find(|&(name, _)| self.is(key, name)).map(|(_, protocol)| protocol)
    }
}
