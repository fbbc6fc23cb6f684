//! What a listener of Network MIDI 2.0 demands of a caller, or what a caller offers.

use std::fmt;

/// A shared secret, a user's name with a password, both, or neither.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    pub secret: Option<Vec<u8>>,
    /// The name and the password.
    pub user: Option<(Vec<u8>, Vec<u8>)>,
}

impl Credentials {
    pub const NONE: Self = Self { secret: None, user: None };
}

/// This shows nothing of the contents, so that no log or panic can reveal them.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
