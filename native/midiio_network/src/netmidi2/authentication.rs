//! Nonces, digests, and the delay that slows down guessing.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq;

use super::command::{Command, Digest, Method, Nonce};
use crate::Credentials;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(2);
/// An address starts again at [`FIRST_DELAY`] after this long without a wrong digest.
const PENALTY_LIFETIME: Duration = Duration::from_secs(60);
/// How many addresses have a delay of their own. All further ones share one.
const MAX_PENALTIES: usize = 64;

/// Fills the buffer from the OS, and returns whether that worked.
pub type Entropy = Box<dyn FnMut(&mut [u8]) -> bool + Send>;

/// Makes a nonce of printable ASCII, with six random bits in each character.
pub fn new_nonce(entropy: &mut Entropy) -> Option<Nonce> {
    let mut bytes = Nonce::default();
    entropy(&mut bytes).then(|| bytes.map(|byte| b'0' + byte % 64))
}

/// The methods that these credentials allow, as the bits of an invitation.
pub fn methods(credentials: &Credentials) -> u8 {
    let bit = |method: Method, is_set: bool| if is_set { method as u8 } else { 0 };
    bit(Method::Secret, credentials.secret.is_some())
        | bit(Method::User, credentials.user.is_some())
}

/// The answer to a challenge, or `None` if the credentials lack what the method needs.
pub fn prove<'a>(
    credentials: &'a Credentials,
    method: Method,
    nonce: &Nonce,
) -> Option<Command<'a>> {
    let hash = Sha256::new_with_prefix(nonce);
    let (hash, user) = match method {
        Method::Secret => (hash.chain_update(credentials.secret.as_ref()?), None),
        Method::User => {
            let (name, password) = credentials.user.as_ref()?;
            (hash.chain_update(name).chain_update(password), Some(name.as_slice()))
        }
    };
    Some(Command::Proof { digest: hash.finalize().into(), user })
}

/// Checks a proof in constant time. An unknown user fails just as a wrong password does, so that a
/// stranger can't find out the name.
pub fn verify(
    credentials: &Credentials,
    nonce: &Nonce,
    digest: &Digest,
    user: Option<&[u8]>,
) -> bool {
    let method = if user.is_some() { Method::User } else { Method::Secret };
    let Some(Command::Proof { digest: expected, user: name }) = prove(credentials, method, nonce)
    else {
        return false;
    };
    // Comparing hashes hides the length of the name.
    let [name, user] = [name, user].map(|text| Sha256::digest(text.unwrap_or_default()));
    (expected.ct_eq(digest) & name.as_slice().ct_eq(user.as_slice())).into()
}

/// The addresses that have sent wrong digests.
///
/// No digest from an address is checked while its delay runs. The delay belongs to the IP address
/// and no entry is evicted early, so neither a new port nor a new invitation shortens it.
#[derive(Default)]
pub struct Penalties(Vec<Penalty>);

struct Penalty {
    /// `None` in the entry that is shared by the addresses for which there was no space.
    address: Option<IpAddr>,
    delay: Duration,
    ends_at: Instant,
}

impl Penalties {
    pub fn is_delayed(&self, address: IpAddr, now: Instant) -> bool {
        let entry = |key| self.0.iter().find(|penalty| penalty.address == key);
        entry(Some(address)).or_else(|| entry(None)).is_some_and(|penalty| now < penalty.ends_at)
    }

    /// Records a wrong digest, and returns when its delay ends.
    pub fn punish(&mut self, address: IpAddr, now: Instant) -> Instant {
        self.0.retain(|penalty| now < penalty.ends_at + PENALTY_LIFETIME);
        let is_known = self.0.iter().any(|penalty| penalty.address == Some(address));
        let address = (is_known || self.0.len() < MAX_PENALTIES).then_some(address);
        let index = self.0.iter().position(|penalty| penalty.address == address);
        let previous = index.map(|index| self.0.swap_remove(index));
        let delay = previous.map_or(FIRST_DELAY, |penalty| MAX_DELAY.min(2 * penalty.delay));
        self.0.push(Penalty { address, delay, ends_at: now + delay });
        now + delay
    }
}
