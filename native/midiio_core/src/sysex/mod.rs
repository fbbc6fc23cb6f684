//! SysEx with a meaning, and SysEx in files.

pub mod file;
pub mod hex;
pub mod universal;

use crate::range::OutOfRange;

/// A family of SysEx messages with a type of its own. Both sides are whole messages, with F0 and F7.
pub trait Typed<'a>: Sized {
    /// `None` for a message of another family.
    fn decode(message: &'a [u8]) -> Option<Self>;

    fn encode(&self) -> Result<Vec<u8>, OutOfRange>;
}
