//! How many messages an input's owner has asked for.

use super::Outbox;
use crate::input::Active;
use crate::listener::Event;

/// Says whether a message may be sent to the owner, with the rules of `gen_tcp`'s option `active`.
pub(super) struct FlowControl {
    active: Active,
    /// Set while the port changes its owner, so that no new message overtakes those being moved.
    pub paused: bool,
}

impl FlowControl {
    pub const fn new() -> Self {
        Self { active: Active::Never, paused: false }
    }

    pub const fn active(&self) -> Active {
        self.active
    }

    #[inline]
    pub const fn allows_delivery(&self) -> bool {
        !self.paused && !matches!(self.active, Active::Never)
    }

    /// New credit is added to what is left. When none is left, the owner is told so.
    pub fn set(&mut self, active: Active, outbox: &mut impl Outbox) {
        self.active = match (self.active, active) {
            (Active::Credit(left), Active::Credit(more)) => {
                Active::Credit(left.saturating_add(more))
            }
            _ => active,
        };
        if let Active::Credit(..=0) = self.active {
            self.active = Active::Never;
            outbox.event(Event::Passive);
        }
    }

    /// Accounts for one message that has been delivered.
    #[inline]
    pub fn count_delivery(&mut self, outbox: &mut impl Outbox) {
        match self.active {
            Active::Once => self.active = Active::Never,
            Active::Credit(_) => self.set(Active::Credit(-1), outbox),
            Active::Always | Active::Never => {}
        }
    }
}
