//! From a framed message to the listener: claims, the filter, the inbox and credit.

use std::sync::Arc;

use midiio_core::filter::Filter;
use midiio_core::framer::Frame;
use midiio_core::loss::Loss;
use midiio_core::status::SYSEX_START;
use midiio_core::ump::Packer;
use midiio_core::wire::Wire;

use super::claims::Claims;
use super::inbox::Inbox;
use super::options::Active;
use crate::clock::Time;
use crate::listener::{Content, Event, Listener, Received};
use crate::port::Traffic;
use crate::reporter::Reporter;

/// How many messages are delivered under one hold of the lock.
const DELIVERY_BATCH: usize = 256;

pub(super) struct Delivery {
    /// `None` after closing.
    pub listener: Option<Arc<dyn Listener>>,
    pub reporter: Arc<Reporter>,
    pub claims: Claims,
    pub filter: Filter,
    pub inbox: Inbox,
    pub active: Active,
    pub paused: bool,
    pub device_gone: bool,
    pub traffic: Traffic,
    pub latest: Time,
}

impl Delivery {
    pub fn accept(&mut self, frame: Frame, time: Time) {
        let wire = match frame {
            Ok(wire) => wire,
            Err(Loss::SysexAborted | Loss::SysexTimeout | Loss::SysexTooLarge)
                if !self.filter.passes(SYSEX_START) =>
            {
                return;
            }
            Err(why) => return self.reporter.lost(why, 1),
        };
        let wire = match wire {
            Wire::SysEx(bytes) => self.claims.offer(bytes).map(Wire::SysEx),
            short @ Wire::Short(_) => Some(short),
        };
        let Some(wire) =
            wire.filter(|wire| wire.first().is_some_and(|&status| self.filter.passes(status)))
        else {
            return;
        };
        self.traffic.messages += 1;
        self.traffic.bytes += wire.len() as u64;
        self.latest = self.latest.max(time);
        if self.active == Active::Always
            && !self.paused
            && self.inbox.is_needless()
            && let Some(listener) = &self.listener
        {
            return listener
                .message(Received { content: Content::Message(wire), time: self.latest });
        }
        // A backlog is the upkeep task's, but each arrival helps, so that it can't outgrow it.
        let most = if self.inbox.is_empty() { DELIVERY_BATCH } else { 2 };
        self.inbox.push(wire, self.latest);
        self.deliver_up_to(most);
        self.trim();
    }

    pub fn trim(&mut self) {
        self.reporter.lost(Loss::QueueFull, self.inbox.trim());
    }

    pub fn set_packer(&mut self, packer: Option<Packer>) {
        self.reporter.lost(Loss::Incomplete, self.inbox.set_packer(packer));
    }

    pub fn lose_device(&mut self) {
        self.device_gone = true;
        self.end_packer_after_last_message();
        self.deliver();
    }

    pub fn pop(&mut self) -> Option<Received> {
        let received = self.inbox.pop();
        self.end_packer_after_last_message();
        received.or_else(|| self.inbox.pop())
    }

    /// What it still holds can never be completed.
    fn end_packer_after_last_message(&mut self) {
        if self.device_gone && self.inbox.is_empty() {
            self.set_packer(None);
        }
    }

    pub fn has_work(&self) -> bool {
        self.can_deliver() || self.inbox.is_overfull()
    }

    fn can_deliver(&self) -> bool {
        self.active != Active::Never && !self.paused && !self.inbox.is_empty()
    }

    pub fn deliver(&mut self) {
        self.deliver_up_to(DELIVERY_BATCH);
    }

    fn deliver_up_to(&mut self, most: usize) {
        for _ in 0..most {
            if !self.can_deliver() {
                return;
            }
            let (Some(received), Some(listener)) = (self.pop(), &self.listener) else {
                return;
            };
            listener.message(received);
            match self.active {
                Active::Once => self.active = Active::Never,
                Active::Credit(_) => self.set_active(Active::Credit(-1)),
                Active::Always | Active::Never => {}
            }
        }
    }

    pub fn set_active(&mut self, active: Active) {
        self.active = match (self.active, active) {
            (Active::Credit(left), Active::Credit(more)) => {
                Active::Credit(left.saturating_add(more))
            }
            _ => active,
        };
        if matches!(self.active, Active::Credit(..=0)) {
            self.active = Active::Never;
            self.reporter.event(Event::Passive);
        }
    }
}
