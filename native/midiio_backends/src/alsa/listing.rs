//! The sequencer's ports as users see them.

use std::io;
use std::os::fd::BorrowedFd;

use alsa::seq::PortCap;

use super::card;
use super::kernel::{self, Address, Client, Port};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};

/// What a port needs for anyone to open it in this direction.
pub fn open_to_all(direction: Direction) -> PortCap {
    match direction {
        Direction::Input => PortCap::READ | PortCap::SUBS_READ,
        Direction::Output => PortCap::WRITE | PortCap::SUBS_WRITE,
    }
}

pub fn list(fd: BorrowedFd, direction: Direction) -> io::Result<Vec<PortInfo>> {
    let offered = |port: &&Port| {
        port.capability().contains(open_to_all(direction))
            && !port.capability().contains(PortCap::NO_EXPORT)
    };
    let mut listed = Vec::new();
    // Client 0 has the system's timer and announcements.
    for client in Client::all(fd)?.iter().filter(|client| client.number != 0) {
        let ports = client.ports(fd)?;
        listed.extend(ports.iter().filter(offered).map(|port| info(client, port, direction)));
    }
    listed.retain(|info| !info.is_link());
    Ok(listed)
}

pub fn describe(fd: BorrowedFd, address: Address, direction: Direction) -> Result<PortInfo> {
    let client = Client::get(fd, address.client).map_err(query_failed)?;
    Ok(info(&client, &Port::get(fd, address).map_err(query_failed)?, direction))
}

/// The error of an opening whose question to the kernel failed.
pub fn query_failed(error: io::Error) -> Error {
    if kernel::is_absent(&error) {
        Error::Disconnected
    } else {
        Error::OpenFailed(format!("ALSA could not describe the port: {error}"))
    }
}

fn info(client: &Client, port: &Port, direction: Direction) -> PortInfo {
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

pub fn id(address: Address) -> String {
    format!("{}:{}", address.client, address.port)
}

pub fn address(id: &str) -> Option<Address> {
    let (client, port) = id.split_once(':')?;
    Some(Address { client: client.parse().ok()?, port: port.parse().ok()? })
}
