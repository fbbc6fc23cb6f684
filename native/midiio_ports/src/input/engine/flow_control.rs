//! Flow control between an input and its owner.
//!
//! The owner says how many messages it wants, so that a flood of MIDI can't fill its mailbox.

use super::Outbox;
use crate::input::ActiveMode;
use crate::listener::PortEvent;

/// Says whether a message may be sent to the owner, with the rules of `gen_tcp`'s option `active`.
pub(super) struct FlowControl {
    active: ActiveMode,
    /// Set while the port changes its owner, so that no new message overtakes those being moved.
    pub paused: bool,
}

impl FlowControl {
    pub const fn new() -> Self {
        Self { active: ActiveMode::Never, paused: false }
    }

    pub const fn active(&self) -> ActiveMode {
        self.active
    }

    #[inline]
    pub const fn allows_delivery(&self) -> bool {
        !self.paused && !matches!(self.active, ActiveMode::Never)
    }

    /// New credit is added to what is left. When none is left, the owner is told so.
    pub fn set(&mut self, active: ActiveMode, outbox: &mut impl Outbox) {
        self.active = match (self.active, active) {
            (ActiveMode::Credit(left), ActiveMode::Credit(more)) => {
                ActiveMode::Credit(left.saturating_add(more))
            }
            _ => active,
        };
        if let ActiveMode::Credit(..=0) = self.active {
            self.active = ActiveMode::Never;
            outbox.event(PortEvent::Passive);
        }
    }

    /// Accounts for one message that has been delivered.
    #[inline]
    pub fn count_delivery(&mut self, outbox: &mut impl Outbox) {
        match self.active {
            ActiveMode::Once => self.active = ActiveMode::Never,
            ActiveMode::Credit(_) => self.set(ActiveMode::Credit(-1), outbox),
            ActiveMode::Always | ActiveMode::Never => {}
        }
    }
}
