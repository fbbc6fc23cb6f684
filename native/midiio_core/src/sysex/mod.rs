//! The contents of SysEx messages, and the files that store them.
//!
//! The rest of the crate treats a SysEx payload as opaque. Here, [`universal`] decodes the payloads
//! that the MIDI standard defines, and the other modules handle SysEx in files and in text.

pub mod file;
pub mod hex;
pub mod universal;

use crate::range::OutOfRange;

/// A family of SysEx messages that has its own type. Implement it to support another family.
///
/// Both methods work on whole messages, including F0 and F7.
pub trait SysexCodec<'a>: Sized {
    /// Returns `None` if the message does not belong to this family.
    fn decode(message: &'a [u8]) -> Option<Self>;

    fn encode(&self) -> Result<Vec<u8>, OutOfRange>;
}
