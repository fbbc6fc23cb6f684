//! The sequencer's ports as users see them.

use std::os::fd::BorrowedFd;

use alsa::seq::PortCap;

use super::card;
use super::kernel::{Address, Client, Port};
use crate::port_info::{Direction, PortInfo};

/// What a port needs for anyone to open it in this direction.
pub fn open_to_all(direction: Direction) -> PortCap {
    match direction {
        Direction::Input => PortCap::READ | PortCap::SUBS_READ,
        Direction::Output => PortCap::WRITE | PortCap::SUBS_WRITE,
    }
}

pub fn list(fd: BorrowedFd, direction: Direction) -> Vec<PortInfo> {
    let offered = |port: &Port| {
        port.capability().contains(open_to_all(direction))
            && !port.capability().contains(PortCap::NO_EXPORT)
    };
    // Client 0 has the system's timer and announcements.
    Client::all(fd)
        .filter(|client| client.number != 0)
        .flat_map(|client| {
            client.ports(fd).filter(offered).map(move |port| info(&client, &port, direction))
        })
        .filter(|info| !info.is_link())
        .collect()
}

pub fn describe(fd: BorrowedFd, address: Address, direction: Direction) -> Option<PortInfo> {
    Some(info(&Client::get(fd, address.client)?, &Port::get(fd, address)?, direction))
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
