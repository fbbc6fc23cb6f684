//! Routes each whole message that an input receives.
//!
//! A SysEx that a request waits for goes to that request. Any other message is filtered, and is
//! then delivered to the owner if the flow control allows it, or else kept in the inbox.

use std::time::Instant;

use midiio_backends::WireFormat;
use midiio_core::filter::MessageFilter;
use midiio_core::framer::Frame;
use midiio_core::loss::Loss;
use midiio_core::raw_message::RawMessage;
use midiio_core::status::SYSEX_START;
use midiio_core::ump::{Packer, SysexFraming};

use super::Outbox;
use super::flow_control::FlowControl;
use super::inbox::Inbox;
use super::requests::Requests;
use crate::clock::Time;
use crate::deadline::Deadline;
use crate::input::{ActiveMode, InputChange, InputOptions};
use crate::listener::{Received, ReceivedContent, Traffic};

/// One call holds the port's lock, so it delivers at most this many messages.
const DELIVERY_BATCH: usize = 256;
/// While there is a backlog, each arrival delivers this many, so that the backlog shrinks even if
/// polls are late.
const DELIVERED_PER_ARRIVAL: usize = 2;

/// The part of an input that works on whole messages.
pub(super) struct Delivery {
    pub requests: Requests,
    filter: MessageFilter,
    inbox: Inbox,
    flow: FlowControl,
    /// Whether nothing more will arrive.
    has_ended: bool,
    traffic: Traffic,
    /// The time of the last message. Times never go back, even if the system's stamps do.
    latest_time: Time,
    wire_format: WireFormat,
    group: u8,
    framing: SysexFraming,
}

impl Delivery {
    pub fn new(options: &InputOptions) -> Self {
        Self {
            requests: Requests::default(),
            filter: MessageFilter::default(),
            inbox: Inbox::default(),
            flow: FlowControl::new(),
            has_ended: false,
            traffic: Traffic::default(),
            latest_time: Time::MIN,
            wire_format: options.wire_format,
            group: options.group,
            framing: options.framing,
        }
    }

    pub const fn active(&self) -> ActiveMode {
        self.flow.active()
    }

    pub const fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub fn queued(&self) -> usize {
        self.inbox.len()
    }

    #[inline]
    pub fn has_queued(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// Whether the backend gives packets and the owner wants packets, so none are converted.
    pub const fn passes_packets(&self) -> bool {
        matches!(self.wire_format, WireFormat::Packets) && self.inbox.gives_packets()
    }

    pub fn poll(&mut self, outbox: &mut impl Outbox, now: Instant) {
        self.inbox.flush_overdue(now);
        self.deliver_queued(DELIVERY_BATCH, outbox, now);
    }

    #[inline]
    pub fn deadline(&self) -> Deadline {
        if self.inbox.is_empty() {
            self.inbox.packer_deadline().into()
        } else if self.flow.allows_delivery() || self.inbox.is_overfull() {
            Deadline::Immediately
        } else {
            Deadline::Never
        }
    }

    pub fn change(&mut self, change: &InputChange, outbox: &mut impl Outbox, now: Instant) {
        if let Some(kinds) = &change.ignore {
            self.filter.ignore(kinds);
        }
        if let Some(channels) = &change.channels {
            self.filter.keep_channels(channels);
        }
        if let Some(active) = change.active {
            self.flow.set(active, outbox);
        }
        if let Some(ump) = change.ump {
            let packer = ump.map(|protocol| Packer::new(self.group, protocol, self.framing));
            self.set_packer(packer, outbox);
        }
        if let Some(limit) = change.max_queue {
            self.inbox.set_limit(limit);
        }
        self.deliver_queued(DELIVERY_BATCH, outbox, now);
    }

    pub fn pause(&mut self, paused: bool, outbox: &mut impl Outbox, now: Instant) {
        self.flow.paused = paused;
        self.deliver_queued(DELIVERY_BATCH, outbox, now);
    }

    #[inline]
    pub fn accept(
        &mut self,
        message: RawMessage,
        time: Time,
        outbox: &mut impl Outbox,
        now: Instant,
    ) {
        let message = match message {
            RawMessage::SysEx(bytes) => match self.requests.offer(bytes, outbox, now) {
                Some(unwanted) => RawMessage::SysEx(unwanted),
                None => return,
            },
            other => other,
        };
        if self.is_direct() {
            self.accept_direct(message, time, outbox);
        } else if self.admit(&message, time) {
            let limit = if self.inbox.is_empty() { DELIVERY_BATCH } else { DELIVERED_PER_ARRIVAL };
            self.inbox.push(message, self.latest_time);
            self.deliver_queued(limit, outbox, now);
        }
    }

    /// Whether a message that arrives now goes straight to the owner, and not through the inbox.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.flow.allows_delivery() && self.inbox.can_be_bypassed()
    }

    /// Accepts a message that no request wants. Call it only if [`Delivery::is_direct`] is true.
    #[inline(always)]
    pub fn accept_direct(&mut self, message: RawMessage, time: Time, outbox: &mut impl Outbox) {
        if self.admit(&message, time) {
            let content = ReceivedContent::Message(message);
            self.deliver(Received { content, time: self.latest_time }, outbox);
        }
    }

    /// Returns whether the message passes the filter. If it does, this counts it and its time.
    #[inline(always)]
    fn admit(&mut self, message: &RawMessage, time: Time) -> bool {
        if message.status().is_some_and(|status| !self.filter.passes(status)) {
            return false;
        }
        self.traffic.messages += 1;
        self.traffic.bytes += message.len() as u64;
        self.latest_time = self.latest_time.max(time);
        true
    }

    /// Reports a message that was lost on its way here, unless the filter would have dropped it.
    pub fn report_loss(&mut self, why: Loss, outbox: &mut impl Outbox) {
        self.requests.mark_incomplete();
        let is_sysex = matches!(why, Loss::SysexAborted | Loss::SysexTimeout | Loss::SysexTooLarge);
        if !is_sysex || self.filter.passes(SYSEX_START) {
            outbox.lost(why, 1);
        }
    }

    /// Offers the requests a SysEx whose packets the owner has had already.
    pub fn offer_to_requests_only(&mut self, frame: Frame, outbox: &mut impl Outbox, now: Instant) {
        match frame {
            Ok(RawMessage::SysEx(bytes)) => drop(self.requests.offer(bytes, outbox, now)),
            Err(Loss::SysexAborted | Loss::SysexTooLarge) => self.requests.mark_incomplete(),
            _ => {}
        }
    }

    /// Notes that nothing more will arrive, so the packer need not wait for the rest of a sequence.
    pub fn end_of_input(&mut self, outbox: &mut impl Outbox, now: Instant) {
        self.has_ended = true;
        self.remove_packer_if_done(outbox);
        self.deliver_queued(DELIVERY_BATCH, outbox, now);
    }

    pub fn take(&mut self, outbox: &mut impl Outbox, now: Instant) -> Option<Received> {
        let received = self.inbox.pop(now);
        self.remove_packer_if_done(outbox);
        // Removing the packer can yield the packets that it held.
        received.or_else(|| self.inbox.pop(now))
    }

    pub fn take_inbox(&mut self) -> Inbox {
        std::mem::take(&mut self.inbox)
    }

    /// After the last message, what the packer still holds can never be completed.
    fn remove_packer_if_done(&mut self, outbox: &mut impl Outbox) {
        if self.has_ended && self.inbox.is_empty() {
            self.set_packer(None, outbox);
        }
    }

    fn set_packer(&mut self, packer: Option<Packer>, outbox: &mut impl Outbox) {
        outbox.lost(Loss::Incomplete, self.inbox.set_packer(packer));
    }

    /// Delivers up to `limit` messages from the inbox, and then drops what exceeds its limits.
    fn deliver_queued(&mut self, limit: usize, outbox: &mut impl Outbox, now: Instant) {
        for _ in 0..limit {
            if !self.flow.allows_delivery() || self.inbox.is_empty() {
                break;
            }
            if let Some(received) = self.take(outbox, now) {
                self.deliver(received, outbox);
            }
        }
        outbox.lost(Loss::QueueFull, self.inbox.trim());
    }

    /// The only function that sends a message to the owner.
    #[inline]
    fn deliver(&mut self, received: Received, outbox: &mut impl Outbox) {
        outbox.deliver(received);
        self.flow.count_delivery(outbox);
    }
}
