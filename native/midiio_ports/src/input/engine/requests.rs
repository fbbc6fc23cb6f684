//! Requests that wait for SysEx replies. A reply goes to its request, and not to the port's owner.

use std::time::{Duration, Instant};

use midiio_backends::{Error, Result};

use super::Outbox;

/// A request that has collected this many replies, or more than this many bytes, ends as
/// incomplete.
const MAX_REPLIES: usize = 65536;
const MAX_BYTES: usize = 64 << 20;

/// The first bytes of a reply. `None` stands for any byte.
pub type ReplyPattern = Vec<Option<u8>>;

/// Identifies a request within its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::input) struct RequestId(u64);

/// The SysEx that a request has collected, in order of arrival.
#[derive(Debug, Default)]
pub struct Replies {
    pub messages: Vec<Vec<u8>>,
    /// Whether something was lost that may have been a reply, or there were too many.
    pub incomplete: bool,
}

/// A request that has begun and has not been withdrawn.
struct PendingRequest {
    id: RequestId,
    patterns: Vec<ReplyPattern>,
    wanted: usize,
    replies: Replies,
    reply_bytes: usize,
    /// When it began, or got its last reply.
    last_activity: Instant,
    /// A request that has ended keeps its replies until it is withdrawn.
    is_waiting: bool,
}

impl PendingRequest {
    fn wants(&self, message: &[u8]) -> bool {
        let matches =
            |pattern: &ReplyPattern| pattern.len() <= message.len() && may_match(message, pattern);
        self.is_waiting && self.patterns.iter().any(matches)
    }

    fn add_reply(&mut self, message: Vec<u8>, outbox: &mut impl Outbox, now: Instant) {
        self.reply_bytes += message.len();
        self.last_activity = now;
        self.replies.messages.push(message);
        let count = self.replies.messages.len();
        if count == self.wanted || count == MAX_REPLIES || self.reply_bytes > MAX_BYTES {
            self.replies.incomplete |= count != self.wanted;
            self.end(Ok(()), outbox);
        }
    }

    fn end(&mut self, result: Result<()>, outbox: &mut impl Outbox) {
        if self.is_waiting {
            self.is_waiting = false;
            outbox.request_ended(self.id, result);
        }
    }
}

/// The requests of one input, oldest first. A caller waits for its request, so there is at most one
/// for each process.
#[derive(Default)]
pub(super) struct Requests {
    pending: Vec<PendingRequest>,
    begun: u64,
}

impl Requests {
    pub fn begin(&mut self, patterns: Vec<ReplyPattern>, wanted: usize, now: Instant) -> RequestId {
        self.begun += 1;
        let id = RequestId(self.begun);
        self.pending.push(PendingRequest {
            id,
            patterns,
            wanted,
            replies: Replies::default(),
            reply_bytes: 0,
            last_activity: now,
            is_waiting: true,
        });
        id
    }

    /// Gives the message to the oldest request that wants it, or else returns it.
    pub fn offer(
        &mut self,
        message: Vec<u8>,
        outbox: &mut impl Outbox,
        now: Instant,
    ) -> Option<Vec<u8>> {
        let Some(request) = self.pending.iter_mut().find(|request| request.wants(&message)) else {
            return Some(message);
        };
        request.add_reply(message, outbox, now);
        None
    }

    /// Forgets a request, and returns its replies. One that was still waiting ends with a time-out.
    pub fn withdraw(&mut self, id: RequestId, outbox: &mut impl Outbox) -> Replies {
        let Some(index) = self.pending.iter().position(|request| request.id == id) else {
            return Replies::default();
        };
        let mut request = self.pending.remove(index);
        request.end(Err(Error::Timeout), outbox);
        request.replies
    }

    pub fn progress(&self, id: RequestId, now: Instant) -> (usize, Duration) {
        match self.pending.iter().find(|request| request.id == id) {
            Some(request) => (
                request.replies.messages.len(),
                now.saturating_duration_since(request.last_activity),
            ),
            None => (0, Duration::ZERO),
        }
    }

    pub fn any_waiting(&self) -> bool {
        self.pending.iter().any(|request| request.is_waiting)
    }

    /// Flags the replies of each waiting request as incomplete, after a loss that may have hit one.
    pub fn mark_incomplete(&mut self) {
        for request in self.pending.iter_mut().filter(|request| request.is_waiting) {
            request.replies.incomplete = true;
        }
    }

    pub fn fail_all(&mut self, error: &Error, outbox: &mut impl Outbox) {
        for request in &mut self.pending {
            request.end(Err(error.clone()), outbox);
        }
    }
}

/// Whether the bytes agree with the pattern, as far as both go.
pub(super) fn may_match(bytes: &[u8], pattern: &[Option<u8>]) -> bool {
    pattern.iter().zip(bytes).all(|(wanted, byte)| wanted.is_none_or(|wanted| wanted == *byte))
}
