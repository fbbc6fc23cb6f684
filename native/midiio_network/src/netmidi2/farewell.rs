//! Says goodbye to a peer, and repeats that once if the peer doesn't reply.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::command::{self, Command};
use crate::Actions;

/// The shortest interval at which the standard lets a command be repeated.
pub const REPEAT_INTERVAL: Duration = Duration::from_millis(300);

/// A bye that has not been answered yet.
pub struct Farewell {
    pub to: SocketAddr,
    pub repeat_at: Instant,
    reason: u8,
}

impl Farewell {
    pub fn begin(to: SocketAddr, reason: u8, actions: &mut dyn Actions, now: Instant) -> Self {
        Self::begin_after(None, to, reason, actions, now)
    }

    /// Puts another command ahead of the first bye, so that the peer gets both or neither.
    pub fn begin_after(
        first: Option<Command>,
        to: SocketAddr,
        reason: u8,
        actions: &mut dyn Actions,
        now: Instant,
    ) -> Self {
        let commands: Vec<_> = first.into_iter().chain([Command::Bye(reason)]).collect();
        command::transmit(&commands, to, actions);
        Self { to, repeat_at: now + REPEAT_INTERVAL, reason }
    }

    /// Handles a datagram from the peer, and returns whether the farewell is over.
    pub fn receive(&self, datagram: &[u8], actions: &mut dyn Actions) -> bool {
        command::parse(datagram).any(|command| {
            if matches!(command, Command::Bye(_)) {
                command::transmit(&[Command::ByeReply], self.to, actions);
            }
            matches!(command, Command::Bye(_) | Command::ByeReply)
        })
    }

    /// Returns whether the farewell is over.
    pub fn poll(&self, actions: &mut dyn Actions, now: Instant) -> bool {
        let is_due = now >= self.repeat_at;
        if is_due {
            command::transmit(&[Command::Bye(self.reason)], self.to, actions);
        }
        is_due
    }
}
