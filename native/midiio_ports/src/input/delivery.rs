//! From a framed message to the listener: claims, the filter, the inbox and credit.

use std::sync::Arc;
use std::time::Instant;

use midiio_backends::{Cargo, Error};
use midiio_core::filter::Filter;
use midiio_core::framer::Frame;
use midiio_core::loss::Loss;
use midiio_core::status::SYSEX_START;
use midiio_core::ump::{Framing, Packer};
use midiio_core::wire::Wire;

use super::claims::Claims;
use super::inbox::Inbox;
use super::options::{Active, InputChange, InputOptions};
use crate::clock::Time;
use crate::listener::{Content, Event, Listener, Received, Traffic};
use crate::reporter::Reporter;

/// How many messages are delivered under one hold of the lock.
const DELIVERY_BATCH: usize = 256;

pub(super) struct Delivery {
    /// `None` after closing.
    listener: Option<Arc<dyn Listener>>,
    reporter: Arc<Reporter>,
    claims: Claims,
    filter: Filter,
    inbox: Inbox,
    active: Active,
    paused: bool,
    device_gone: bool,
    traffic: Traffic,
    latest: Time,
    cargo: Cargo,
    group: u8,
    framing: Framing,
}

impl Delivery {
    pub fn new(
        options: &InputOptions,
        listener: Arc<dyn Listener>,
        reporter: Arc<Reporter>,
    ) -> Self {
        Self {
            listener: Some(listener),
            reporter,
            claims: Claims::default(),
            filter: Filter::default(),
            inbox: Inbox::default(),
            active: Active::Never,
            paused: false,
            device_gone: false,
            traffic: Traffic::default(),
            latest: Time::MIN,
            cargo: options.cargo,
            group: options.group,
            framing: options.framing,
        }
    }

    pub const fn active(&self) -> Active {
        self.active
    }

    pub const fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub const fn claims(&mut self) -> &mut Claims {
        &mut self.claims
    }

    pub fn queued(&self) -> usize {
        self.inbox.len()
    }

    pub fn is_empty(&self) -> bool {
        self.inbox.is_empty()
    }

    pub fn change(&mut self, change: &InputChange) {
        change.ignore.iter().for_each(|kinds| self.filter.ignore(kinds));
        change.channels.iter().for_each(|channels| self.filter.keep_channels(channels));
        change.active.inspect(|&active| self.set_active(active));
        if let Some(ump) = change.ump {
            self.set_packer(ump.map(|protocol| Packer::new(self.group, protocol, self.framing)));
        }
        change.max_queue.inspect(|&most| self.inbox.set_limit(most));
        self.deliver();
        self.trim();
    }

    pub fn pause(&mut self, paused: bool) {
        self.paused = paused;
        self.deliver();
    }

    /// Returns when the next turn is due.
    pub fn turn(&mut self, now: Instant) -> Option<Instant> {
        self.inbox.flush_overdue(now);
        self.deliver();
        self.trim();
        self.has_work().then_some(now).or(self.inbox.packer_deadline())
    }

    pub fn is_urgent(&self) -> bool {
        self.has_work() || self.inbox.packer_deadline().is_some()
    }

    /// Returns what was never read.
    pub fn shut(&mut self) -> Inbox {
        self.listener = None;
        self.claims.refuse_all(&Error::NotOpen);
        std::mem::take(&mut self.inbox)
    }

    /// Whether packets go to the listener as they came.
    pub const fn passes_packets(&self) -> bool {
        matches!(self.cargo, Cargo::Packets) && self.inbox.gives_packets()
    }

    /// For a SysEx whose packets the listener has had.
    pub fn offer_copy(&mut self, frame: Frame) {
        match frame {
            Ok(Wire::SysEx(bytes)) => drop(self.claims.offer(bytes)),
            Err(Loss::SysexAborted | Loss::SysexTooLarge) => self.claims.spoil(),
            _ => {}
        }
    }

    pub fn accept(&mut self, frame: Frame, time: Time) {
        if frame.is_err() {
            self.claims.spoil();
        }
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
            other => Some(other),
        };
        let Some(wire) =
            wire.filter(|wire| wire.status().is_none_or(|status| self.filter.passes(status)))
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

    fn trim(&mut self) {
        self.reporter.lost(Loss::QueueFull, self.inbox.trim());
    }

    fn set_packer(&mut self, packer: Option<Packer>) {
        self.reporter.lost(Loss::Incomplete, self.inbox.set_packer(packer));
    }

    pub fn lose_device(&mut self) {
        self.device_gone = true;
        self.claims.refuse_all(&Error::Disconnected);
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

    fn has_work(&self) -> bool {
        self.can_deliver() || self.inbox.is_overfull()
    }

    fn can_deliver(&self) -> bool {
        self.active != Active::Never && !self.paused && !self.inbox.is_empty()
    }

    fn deliver(&mut self) {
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

    fn set_active(&mut self, active: Active) {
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
