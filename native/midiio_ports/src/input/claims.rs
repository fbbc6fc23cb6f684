//! Requests that wait for a reply. A reply goes to its request alone.

use tokio::sync::oneshot;

/// The first bytes of the reply; `None` stands for any byte.
pub(super) type Pattern = Vec<Option<u8>>;

/// One entry for each caller that is waiting.
#[derive(Default)]
pub(super) struct Claims(Vec<(Pattern, oneshot::Sender<Vec<u8>>)>);

impl Claims {
    pub fn add(&mut self, pattern: Pattern) -> oneshot::Receiver<Vec<u8>> {
        let (reply, receiver) = oneshot::channel();
        self.0.retain(|(_, reply)| !reply.is_closed());
        self.0.push((pattern, reply));
        receiver
    }

    /// Gives the message back unless a request that still waits takes it.
    pub fn offer(&mut self, mut message: Vec<u8>) -> Option<Vec<u8>> {
        while let Some(at) = self.0.iter().position(|(pattern, _)| begins_with(&message, pattern)) {
            message = self.0.remove(at).1.send(message).err()?;
        }
        Some(message)
    }
}

fn begins_with(message: &[u8], pattern: &[Option<u8>]) -> bool {
    pattern.len() <= message.len()
        && pattern
            .iter()
            .zip(message)
            .all(|(wanted, byte)| wanted.is_none_or(|wanted| wanted == *byte))
}
