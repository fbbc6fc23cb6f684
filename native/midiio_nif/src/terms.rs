//! Builds the binaries, atoms and maps that both the port NIFs and the codec NIFs return, and reads
//! the option maps that they take.

use midiio_core::loss::Loss;
use midiio_core::raw_message::RawMessage;
use midiio_core::ump::{Protocol, SysexFraming};
use rustler::{Atom, Decoder, Encoder, Env, NewBinary, NifResult, Resource, ResourceArc, Term};

use crate::atoms;

/// The largest buffer that is copied into a new binary. A larger one is handed to the VM as a
/// resource binary, so the time to deliver a SysEx doesn't grow with its size.
const MAX_COPIED_BYTES: usize = 16 << 10;

/// Owns the bytes of a resource binary until the VM collects that binary.
#[derive(Default)]
pub struct BinaryResource(Vec<u8>);

#[rustler::resource_impl]
impl Resource for BinaryResource {}

/// Copies bytes into a new binary.
pub fn binary<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    NewBinary::from_slice(env, bytes).into()
}

/// Makes a binary of a buffer. A large one is not copied.
pub fn owned_binary(env: Env<'_>, bytes: Vec<u8>) -> Term<'_> {
    if bytes.len() <= MAX_COPIED_BYTES {
        return binary(env, &bytes);
    }
    ResourceArc::new(BinaryResource(bytes)).make_binary(env, |resource| &resource.0).encode(env)
}

/// Makes a binary of a SysEx without its F0 and F7. A large one is not copied.
pub fn sysex_payload(env: Env<'_>, sysex: Vec<u8>) -> Term<'_> {
    fn without_delimiters(sysex: &[u8]) -> &[u8] {
        sysex.get(1..sysex.len().saturating_sub(1)).unwrap_or_default()
    }
    if sysex.len() <= MAX_COPIED_BYTES {
        return binary(env, without_delimiters(&sysex));
    }
    ResourceArc::new(BinaryResource(sysex))
        .make_binary(env, |resource| without_delimiters(&resource.0))
        .encode(env)
}

/// Makes a binary of a message's bytes.
pub fn raw_message(env: Env<'_>, message: RawMessage) -> Term<'_> {
    match message {
        RawMessage::SysEx(bytes) => owned_binary(env, bytes),
        other => binary(env, &other),
    }
}

/// Makes an atom. The name must be a literal in the source, because atoms are never freed.
pub fn atom(env: Env, name: &'static str) -> Atom {
    Atom::from_str(env, name).unwrap_or_else(|_| atoms::unknown())
}

pub fn loss_atom(env: Env, loss: Loss) -> Atom {
    atom(env, loss.name())
}

/// Encodes as `{dropped, Reason, Count}`.
pub struct DroppedEvent(pub Loss, pub u64);

impl Encoder for DroppedEvent {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        (atoms::dropped(), loss_atom(env, self.0), self.1).encode(env)
    }
}

pub fn dropped(env: Env<'_>, loss: Loss, count: u64) -> Term<'_> {
    DroppedEvent(loss, count).encode(env)
}

pub fn map<'a>(env: Env<'a>, pairs: &[(Atom, &dyn Encoder)]) -> Term<'a> {
    let mut map = Term::map_new(env);
    for (key, value) in pairs {
        // `map_put` fails only if its receiver is not a map.
        map = map.map_put(key, value.encode(env)).unwrap_or(map);
    }
    map
}

/// A map of options that `midiio_options` has validated and filled with defaults. The accessors
/// therefore check only types, and not ranges.
#[derive(Clone, Copy)]
pub struct OptionMap<'a>(Term<'a>);

impl<'a> Decoder<'a> for OptionMap<'a> {
    fn decode(term: Term<'a>) -> NifResult<Self> {
        Ok(Self(term))
    }
}

impl<'a> OptionMap<'a> {
    /// Reads an option that is always present.
    pub fn get<T: Decoder<'a>>(self, key: Atom) -> NifResult<T> {
        self.0.map_get(key)?.decode()
    }

    /// Returns `None` if the option is absent or its value has another type.
    pub fn find<T: Decoder<'a>>(self, key: Atom) -> Option<T> {
        self.get(key).ok()
    }

    /// Returns whether the option is set to this atom.
    pub fn is(self, key: Atom, value: Atom) -> bool {
        self.find(key) == Some(value)
    }

    pub fn framing(self) -> SysexFraming {
        if self.is(atoms::sysex_framing(), atoms::inclusive()) {
            SysexFraming::Inclusive
        } else {
            SysexFraming::Standard
        }
    }

    /// Reads an option whose value is `midi1` or `midi2`. Any other value gives `None`.
    pub fn protocol(self, key: Atom) -> Option<Protocol> {
        match self.find::<Atom>(key)? {
            name if name == atoms::midi1() => Some(Protocol::Midi1),
            name if name == atoms::midi2() => Some(Protocol::Midi2),
            _ => None,
        }
    }
}
