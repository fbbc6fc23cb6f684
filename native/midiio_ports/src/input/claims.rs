//! Requests that wait for a reply. A reply goes to its request alone.

use std::sync::{Arc, Weak};

use midiio_backends::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The first bytes of the reply; `None` stands for any byte.
pub(super) type Pattern = Vec<Option<u8>>;

type Slot = Mutex<Option<oneshot::Sender<Result<Vec<u8>>>>>;

/// Dropping it withdraws it.
pub struct Claim(Arc<Slot>);

impl Claim {
    /// Unless the reply has come, its future ends with a time-out.
    pub fn withdraw(&self) {
        self.0.lock().take();
    }
}

/// One entry for each caller that is waiting.
#[derive(Default)]
pub(super) struct Claims(Vec<(Pattern, Weak<Slot>)>);

impl Claims {
    pub fn add(
        &mut self,
        pattern: Pattern,
    ) -> (Claim, impl Future<Output = Result<Vec<u8>>> + use<>) {
        let (sender, reply) = oneshot::channel();
        let slot = Arc::new(Mutex::new(Some(sender)));
        self.0.retain(|(_, slot)| slot.upgrade().is_some_and(|slot| slot.lock().is_some()));
        self.0.push((pattern, Arc::downgrade(&slot)));
        (Claim(slot), async { reply.await.unwrap_or(Err(Error::Timeout)) })
    }

    /// Gives the message back unless a request that still waits takes it.
    pub fn offer(&mut self, message: Vec<u8>) -> Option<Vec<u8>> {
        while let Some(at) = self.0.iter().position(|(pattern, _)| begins_with(&message, pattern)) {
            if let Some(sender) = self.0.remove(at).1.upgrade().and_then(|slot| slot.lock().take())
            {
                return sender.send(Ok(message)).err()?.ok();
            }
        }
        Some(message)
    }

    pub fn refuse_all(&mut self, error: &Error) {
        for sender in self.0.drain(..).filter_map(|(_, slot)| slot.upgrade()?.lock().take()) {
            let _ = sender.send(Err(error.clone()));
        }
    }
}

fn begins_with(message: &[u8], pattern: &[Option<u8>]) -> bool {
    pattern.len() <= message.len()
        && pattern
            .iter()
            .zip(message)
            .all(|(wanted, byte)| wanted.is_none_or(|wanted| wanted == *byte))
}
