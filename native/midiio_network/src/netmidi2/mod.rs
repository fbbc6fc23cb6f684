//! Network MIDI 2.0, which carries Universal MIDI Packets over one UDP port.
//!
//! The standard calls a [`Listener`] a *host*, and a [`Caller`] a *client*. They differ only in how
//! a session begins: the caller invites, the listener may challenge it to prove that it knows a
//! secret, and then accepts. From there on both run the same session. Nothing is encrypted.
//!
//! A datagram holds **commands**. A **data command** holds up to 64 words of packets, and has a
//! sequence number. Data commands are what [`PeerInfo`](crate::PeerInfo) counts as packets.
//!
//! # How loss is repaired
//!
//! 1. With forward error correction (**FEC**), a datagram repeats the two data commands before it.
//! 2. A receiver that still finds a **gap** in the numbers holds back what follows it, and asks
//!    for retransmission. If that fails, it reports the loss and emits the peer's release.
//! 3. When data stops, the sender sends a **probe**, which is a ping and an empty data command. The
//!    empty command's number reveals a loss at the very end.
//!
//! The protocol has no acknowledgement, so pings serve as one. A reply shows that the peer has read
//! all earlier datagrams, which opens the send window. Our receiver also puts its retransmit
//! requests in the datagram of the reply, so a reply that comes alone **confirms** the data.
//!
//! # Where things are
//!
//! | module | job |
//! |---|---|
//! | `command` | parses and writes commands |
//! | `identity` | the name and product instance id that we give |
//! | `listener`, `caller` | invitations, in each role |
//! | `authentication` | nonces, digests and the delay after a wrong one |
//! | `session` | one established session: dispatch, resets and the time-out |
//! | `sender`, `history` | outgoing data, probes, flow control and retransmission |
//! | `receiver` | puts incoming data in order, and asks for what is missing |
//! | `delivery` | passes packets to the ports, except for the rest of a broken SysEx |
//! | `responder` | answers endpoint and function block discovery |
//! | `farewell` | repeats our bye |

mod authentication;
mod caller;
mod command;
mod delivery;
mod farewell;
mod history;
mod identity;
mod listener;
mod receiver;
mod responder;
mod sender;
mod session;
#[cfg(test)]
mod tests;

pub use authentication::Entropy;
pub use caller::Caller;
pub use identity::Identity;
pub use listener::Listener;
