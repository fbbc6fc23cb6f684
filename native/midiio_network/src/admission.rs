//! The limits that keep one address from using up a listener.
//!
//! A listener checks its allow-list first, so an address outside it never gets as far as this.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// The most sessions that one listener has.
pub const MAX_PEERS: usize = 64;
/// The most sessions that one listener has with one IP address.
pub const MAX_PEERS_PER_ADDRESS: usize = 32;
/// The most invitations that have been answered and have not become sessions yet.
const MAX_PENDING: usize = 64;
/// How many senders a [`ReplyBudget`] remembers.
const MAX_BUDGETS: usize = 64;

/// Whether a listener whose peers have these addresses can take one more from `newcomer`.
pub(crate) fn has_space_for(newcomer: IpAddr, peers: impl Iterator<Item = IpAddr>) -> bool {
    let (mut total, mut from_newcomer) = (0, 0);
    for address in peers {
        total += 1;
        from_newcomer += usize::from(address == newcomer);
    }
    total < MAX_PEERS && from_newcomer < MAX_PEERS_PER_ADDRESS
}

/// Adds a pending invitation to a list that is ordered by age. If the list is full, the address
/// with the most entries loses its oldest one, so a flood displaces only its own invitations.
pub(crate) fn add_pending<T>(pending: &mut Vec<T>, invitation: T, address: impl Fn(&T) -> IpAddr) {
    if pending.len() >= MAX_PENDING {
        let share = |one| pending.iter().filter(|other| address(other) == address(one)).count();
        // Of equal entries `max_by_key` returns the last, so the list is searched backwards.
        let evicted = pending.iter().enumerate().rev().max_by_key(|(_, entry)| share(entry));
        if let Some((index, _)) = evicted {
            pending.remove(index);
        }
    }
    pending.push(invitation);
}

/// Limits how often a listener answers datagrams that belong to no session.
///
/// That bounds the rate at which peers join, and what a forged source address can make us send to
/// its victim. Each UDP port has a small budget within that of its IP address, so one program's
/// flood doesn't lock out the others on its machine.
pub(crate) struct ReplyLimiter {
    by_port: ReplyBudget<SocketAddr>,
    by_address: ReplyBudget<IpAddr>,
}

impl ReplyLimiter {
    pub const fn new() -> Self {
        Self {
            by_port: ReplyBudget::new(32, Duration::from_millis(50)),
            by_address: ReplyBudget::new(512, Duration::from_millis(1)),
        }
    }

    /// Whether a datagram from this sender may be answered. If so, the answer is counted.
    pub fn admit(&mut self, from: SocketAddr, now: Instant) -> bool {
        self.by_port.spend(from, now) && self.by_address.spend(from.ip(), now)
    }
}

/// A token bucket for each of the senders that were heard most recently.
struct ReplyBudget<K> {
    burst: u32,
    interval: Duration,
    /// When each sender's bucket will be full again. The sender heard last is at the back.
    full_at: VecDeque<(K, Instant)>,
}

impl<K: PartialEq> ReplyBudget<K> {
    /// Allows `burst` replies at once, and then one in each `interval`.
    const fn new(burst: u32, interval: Duration) -> Self {
        Self { burst, interval, full_at: VecDeque::new() }
    }

    fn spend(&mut self, sender: K, now: Instant) -> bool {
        let index = self.full_at.iter().rposition(|(other, _)| *other == sender);
        let known = index.and_then(|index| self.full_at.remove(index));
        let mut full_at = known.map_or(now, |(_, full_at)| full_at.max(now));
        let has_token = full_at < now + self.interval * self.burst;
        if has_token {
            full_at += self.interval;
        }
        if self.full_at.len() == MAX_BUDGETS {
            self.full_at.pop_front();
        }
        self.full_at.push_back((sender, full_at));
        has_token
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> IpAddr {
        [10, 0, 0, number].into()
    }

    #[test]
    fn a_flood_of_invitations_displaces_only_its_own() {
        let mut pending = vec![(host(1), 0)];
        for number in 0..1000 {
            add_pending(&mut pending, (host(2), number), |(address, _)| *address);
        }
        assert_eq!(pending.len(), MAX_PENDING);
        assert_eq!(pending[..2], [(host(1), 0), (host(2), 937)]);
    }

    #[test]
    fn a_flood_uses_up_only_its_own_replies() {
        let (mut limiter, now) = (ReplyLimiter::new(), Instant::now());
        let mut answered = |number, ports: &mut dyn Iterator<Item = u16>, time| {
            ports.filter(|&port| limiter.admit(SocketAddr::new(host(number), port), time)).count()
        };
        assert_eq!(answered(1, &mut std::iter::repeat_n(7, 5000), now), 32);
        assert_eq!(answered(1, &mut (8..5000), now), 512 - 32);
        assert_eq!(answered(2, &mut (7..8), now), 1);
        assert_eq!(answered(1, &mut (8..5000), now + Duration::from_millis(10)), 10);
        assert_eq!(limiter.by_port.full_at.len(), MAX_BUDGETS);
    }

    #[test]
    fn one_address_gets_only_its_share_of_the_sessions() {
        let crowd = || std::iter::repeat_n(host(1), MAX_PEERS_PER_ADDRESS);
        assert!(!has_space_for(host(1), crowd()));
        assert!(has_space_for(host(2), crowd()));
        assert!(!has_space_for(host(2), crowd().chain(crowd())));
    }
}
