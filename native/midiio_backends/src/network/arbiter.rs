//! Decides which of the outputs that share a session may write.
//!
//! A session is one stream, so another output's message would cut a SysEx off. An output that has
//! begun one therefore holds the session until it ends. Real-time messages may still pass.

use std::time::{Duration, Instant};

use crate::piece_kind::PieceKind;

/// An output that falls silent inside a SysEx loses its hold after this long. By default the peer
/// gives the SysEx up then too.
const HOLD_TIME: Duration = Duration::from_secs(5);
/// An output that was refused has the next turn, if it asks again within this time.
const TURN_TIME: Duration = Duration::from_millis(20);

/// Each claim is an output's id, and the time at which the claim lapses.
#[derive(Default)]
pub(super) struct SessionArbiter {
    holder: Option<(u64, Instant)>,
    next_turn: Option<(u64, Instant)>,
}

impl SessionArbiter {
    /// Whether the output may write a piece of this kind. If so, it must write it.
    pub fn admit(&mut self, output: u64, kind: PieceKind, now: Instant) -> bool {
        if kind == PieceKind::RealTime {
            return true;
        }
        let claimant = |claim: Option<(u64, Instant)>| Some(claim.filter(|it| now < it.1)?.0);
        let (holder, next) = (claimant(self.holder), claimant(self.next_turn));
        if holder.or(next).is_some_and(|other| other != output) {
            if next.is_none_or(|next| next == output) {
                self.next_turn = Some((output, now + TURN_TIME));
            }
            return false;
        }
        self.next_turn.take_if(|(next, _)| *next == output);
        self.holder = (kind == PieceKind::SysEx).then(|| (output, now + HOLD_TIME));
        true
    }

    /// Frees the session if the output is closed in the middle of a SysEx.
    pub fn remove_output(&mut self, output: u64) {
        self.holder.take_if(|(holder, _)| *holder == output);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sysex_holds_the_session_and_then_yields_it() {
        let (mut arbiter, now) = (SessionArbiter::default(), Instant::now());
        let steps = [
            (1, PieceKind::SysEx, true),
            (2, PieceKind::RealTime, true),
            (2, PieceKind::Short, false),
            (1, PieceKind::SysExEnd, true),
            (1, PieceKind::SysEx, false),
            (2, PieceKind::Short, true),
            (1, PieceKind::SysEx, true),
        ];
        for (step, (output, kind, is_admitted)) in steps.into_iter().enumerate() {
            assert_eq!(arbiter.admit(output, kind, now), is_admitted, "step {step}");
        }
        assert!(arbiter.admit(2, PieceKind::SysEx, now + HOLD_TIME));
        arbiter.remove_output(2);
        assert!(arbiter.admit(1, PieceKind::Short, now + HOLD_TIME));
    }
}
