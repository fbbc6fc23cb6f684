//! Lists and describes the sequencer's ports as [`PortInfo`] values.
//!
//! A port's id is its address, written as `client:port`. Directions are those of the program that
//! opens the port, so an input is a port that can be read.

use std::io;
use std::os::fd::BorrowedFd;

use alsa::seq::PortCap;

use super::card;
use super::kernel::{self, SYSTEM_CLIENT, SeqAddress, SeqClientInfo, SeqPortInfo};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};

/// Returns the capabilities that let any program open a port in this direction.
pub fn public_capability(direction: Direction) -> PortCap {
    match direction {
        Direction::Input => PortCap::READ | PortCap::SUBS_READ,
        Direction::Output => PortCap::WRITE | PortCap::SUBS_WRITE,
    }
}

/// Lists the ports that can be opened in this direction. It omits the system's own ports, and the
/// private ports that midiio creates for its connections.
pub fn list(fd: BorrowedFd, direction: Direction) -> io::Result<Vec<PortInfo>> {
    let mut listed = Vec::new();
    for client in SeqClientInfo::all(fd)? {
        if client.number == i32::from(SYSTEM_CLIENT) {
            continue;
        }
        let ports = client.ports(fd)?;
        // A program names its client before it creates a port. It may have done both since the
        // clients were listed, so only a description that is newer than the ports is right.
        let client = match SeqClientInfo::get(fd, client.number as u8) {
            Ok(client) => client,
            Err(error) if kernel::is_absent(&error) => continue,
            Err(error) => return Err(error),
        };
        for port in ports {
            if port.capability().contains(public_capability(direction))
                && !port.capability().contains(PortCap::NO_EXPORT)
            {
                listed.push(info(&client, &port, direction));
            }
        }
    }
    listed.retain(|info| !info.is_link());
    Ok(listed)
}

pub fn describe(fd: BorrowedFd, address: SeqAddress, direction: Direction) -> Result<PortInfo> {
    // The client is read last, for the reason that `list` gives.
    let port = SeqPortInfo::get(fd, address).map_err(query_failed)?;
    let client = SeqClientInfo::get(fd, address.client).map_err(query_failed)?;
    Ok(info(&client, &port, direction))
}

/// Converts the error of a query that was made while opening a port.
pub fn query_failed(error: io::Error) -> Error {
    if kernel::is_absent(&error) {
        Error::Disconnected
    } else {
        Error::OpenFailed(format!("ALSA could not describe the port: {error}"))
    }
}

fn info(client: &SeqClientInfo, port: &SeqPortInfo, direction: Direction) -> PortInfo {
    let hardware = Some(port.is_hardware(client));
    let device = client.card().map(card::describe).unwrap_or_default();
    PortInfo {
        id: id(port.address),
        direction,
        hardware,
        device,
        midi2: client.takes_packets(),
        group: port.group().filter(|_| client.takes_packets()),
        client: client.name(),
        port: port.name(),
    }
}

pub fn id(address: SeqAddress) -> String {
    format!("{}:{}", address.client, address.port)
}

/// The inverse of [`id`].
pub fn address(id: &str) -> Option<SeqAddress> {
    let (client, port) = id.split_once(':')?;
    Some(SeqAddress { client: client.parse().ok()?, port: port.parse().ok()? })
}
