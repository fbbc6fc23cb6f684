//! Requests that wait for replies. A reply goes to its request alone.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use midiio_backends::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// With this much collected, a claim ends as incomplete.
const MAX_REPLIES: usize = 65536;
const MAX_BYTES: usize = 64 << 20;

/// The first bytes of a reply; `None` stands for any byte.
pub type Pattern = Vec<Option<u8>>;

#[derive(Default)]
pub struct Replies {
    pub messages: Vec<Vec<u8>>,
    /// Whether a SysEx was lost meanwhile, or there were too many.
    pub incomplete: bool,
}

struct Slot {
    wanted: usize,
    replies: Replies,
    bytes: usize,
    last: Instant,
    /// `None` once it has ended.
    done: Option<oneshot::Sender<Result<()>>>,
}

/// Dropping it withdraws it.
pub struct Claim(Arc<Mutex<Slot>>);

impl Claim {
    /// How many replies have come, and for how long none has.
    pub fn progress(&self) -> (usize, Duration) {
        let slot = self.0.lock();
        (slot.replies.messages.len(), slot.last.elapsed())
    }

    /// Unless all have come, its future ends with a time-out.
    pub fn withdraw(&self) -> Replies {
        let mut slot = self.0.lock();
        slot.done = None;
        std::mem::take(&mut slot.replies)
    }
}

impl Slot {
    fn end(&mut self, result: Result<()>) {
        self.done.take().into_iter().for_each(|done| drop(done.send(result.clone())));
    }

    fn keep(&mut self, message: Vec<u8>) {
        (self.bytes, self.last) = (self.bytes + message.len(), Instant::now());
        self.replies.messages.push(message);
        let count = self.replies.messages.len();
        if count == self.wanted || count == MAX_REPLIES || self.bytes > MAX_BYTES {
            self.replies.incomplete |= count != self.wanted;
            self.end(Ok(()));
        }
    }
}

/// One entry for each caller that is waiting.
#[derive(Default)]
pub(super) struct Claims(Vec<(Vec<Pattern>, Weak<Mutex<Slot>>)>);

impl Claims {
    pub fn add(
        &mut self,
        patterns: Vec<Pattern>,
        wanted: usize,
    ) -> (Claim, impl Future<Output = Result<()>> + use<>) {
        let (done, ended) = oneshot::channel();
        let slot = Slot {
            wanted,
            replies: Replies::default(),
            bytes: 0,
            last: Instant::now(),
            done: Some(done),
        };
        let slot = Arc::new(Mutex::new(slot));
        self.0.retain(|(_, slot)| slot.upgrade().is_some_and(|slot| slot.lock().done.is_some()));
        self.0.push((patterns, Arc::downgrade(&slot)));
        (Claim(slot), async { ended.await.unwrap_or(Err(Error::Timeout)) })
    }

    /// Gives the message back unless a request that still waits takes it.
    pub fn offer(&mut self, message: Vec<u8>) -> Option<Vec<u8>> {
        for (patterns, slot) in &self.0 {
            if patterns
                .iter()
                .any(|pattern| pattern.len() <= message.len() && may_match(&message, pattern))
                && let Some(slot) = slot.upgrade()
                && let mut slot = slot.lock()
                && slot.done.is_some()
            {
                slot.keep(message);
                return None;
            }
        }
        Some(message)
    }

    pub fn any(&self) -> bool {
        self.0.iter().any(|(_, slot)| slot.strong_count() > 0)
    }

    /// Something was lost that may have been a reply.
    pub fn spoil(&mut self) {
        self.each(|slot| slot.replies.incomplete |= slot.done.is_some());
    }

    pub fn refuse_all(&mut self, error: &Error) {
        self.each(|slot| slot.end(Err(error.clone())));
        self.0.clear();
    }

    fn each(&self, edit: impl Fn(&mut Slot)) {
        self.0
            .iter()
            .filter_map(|(_, slot)| slot.upgrade())
            .for_each(|slot| edit(&mut slot.lock()));
    }
}

/// Whether the bytes agree with the pattern, as far as both go.
pub(super) fn may_match(bytes: &[u8], pattern: &[Option<u8>]) -> bool {
    pattern.iter().zip(bytes).all(|(wanted, byte)| wanted.is_none_or(|wanted| wanted == *byte))
}
