//! Binds an endpoint's UDP sockets.

use std::io;
use std::io::ErrorKind::{AddrInUse, PermissionDenied};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use midiio_network::SocketRole;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use super::local_address::{self, LocalAddress};
use super::thread::NetworkThread;

/// The receive buffer that is asked for. The system may grant less, and its default is enough for
/// one peer at full speed.
const RECEIVE_BUFFER: usize = 1 << 20;
/// How many free ports are tried, in search of one that is free on all addresses, and whose
/// neighbour is too.
const MAX_BIND_ATTEMPTS: usize = 64;

pub(super) const LOOPBACK: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
pub(super) const EVERY_INTERFACE: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];

pub(super) struct BoundSocket {
    pub role: SocketRole,
    is_ipv6: bool,
    pub udp: UdpSocket,
}

/// One socket for each of an endpoint's ports and versions of IP.
pub(super) struct Sockets {
    pub all: Vec<BoundSocket>,
    /// The number of the control port.
    pub udp_port: u16,
    pub thread: Arc<NetworkThread>,
}

impl Sockets {
    /// Binds this port, or a free one, on the addresses. Only the first address must exist, so a
    /// listener works on a machine that has no IPv6.
    pub fn bind(
        addresses: &[IpAddr],
        udp_port: Option<u16>,
        has_data_port: bool,
    ) -> io::Result<Self> {
        let thread = NetworkThread::get()?;
        if let Some(udp_port) = udp_port {
            return Self::bind_port(addresses, udp_port, has_data_port, thread);
        }
        for _ in 0..MAX_BIND_ATTEMPTS {
            let mut udp_port = free_port(addresses)?;
            if has_data_port {
                // RTP's convention is an even control port, and some peers insist on it.
                udp_port -= udp_port % 2;
            }
            match Self::bind_port(addresses, udp_port, has_data_port, Arc::clone(&thread)) {
                // Windows denies access to a port that is reserved, or that is bound exclusively.
                Err(error) if matches!(error.kind(), AddrInUse | PermissionDenied) => {}
                result => return result,
            }
        }
        Err(AddrInUse.into())
    }

    fn bind_port(
        addresses: &[IpAddr],
        udp_port: u16,
        has_data_port: bool,
        thread: Arc<NetworkThread>,
    ) -> io::Result<Self> {
        let mut ports = vec![(SocketRole::Control, udp_port)];
        if has_data_port {
            let data_port = udp_port.checked_add(1).ok_or(io::ErrorKind::InvalidInput)?;
            ports.push((SocketRole::Data, data_port));
        }
        let mut all = Vec::new();
        for (index, &address) in addresses.iter().enumerate() {
            for &(role, port) in &ports {
                match bind_socket((address, port).into()) {
                    Ok(socket) => {
                        let _context = thread.runtime.enter();
                        let udp = UdpSocket::from_std(socket.into())?;
                        all.push(BoundSocket { role, is_ipv6: address.is_ipv6(), udp });
                    }
                    Err(error) if index > 0 && lacks_address(&error) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(Self { all, udp_port, thread })
    }

    /// A data socket on which a datagram is waiting. This asks the system, because tokio's own
    /// answer may be out of date.
    pub fn waiting_data(&self) -> Option<&BoundSocket> {
        let mut data_sockets = self.all.iter().filter(|socket| socket.role == SocketRole::Data);
        data_sockets.find(|socket| SockRef::from(&socket.udp).peek_sender().is_ok())
    }

    /// Sends without waiting. It may be called on any thread.
    pub fn send(
        &self,
        role: SocketRole,
        from: Option<LocalAddress>,
        to: SocketAddr,
        datagram: &[u8],
    ) -> io::Result<usize> {
        let is_right =
            |socket: &&BoundSocket| socket.role == role && socket.is_ipv6 == to.is_ipv6();
        let socket = self.all.iter().find(is_right).ok_or(io::ErrorKind::AddrNotAvailable)?;
        // tokio would refuse to send until its own thread has seen that the socket is writable.
        let socket = SockRef::from(&socket.udp);
        match from {
            Some(from) => local_address::send_from(&socket, from, to, datagram),
            None => socket.send_to(datagram, &to.into()),
        }
    }
}

/// Whether the error means that the machine doesn't have the address, or its version of IP.
fn lacks_address(error: &io::Error) -> bool {
    #[cfg(unix)]
    const UNSUPPORTED_FAMILY: i32 = libc::EAFNOSUPPORT;
    #[cfg(windows)]
    const UNSUPPORTED_FAMILY: i32 = windows_sys::Win32::Networking::WinSock::WSAEAFNOSUPPORT;
    error.kind() == io::ErrorKind::AddrNotAvailable
        || error.raw_os_error() == Some(UNSUPPORTED_FAMILY)
}

fn free_port(addresses: &[IpAddr]) -> io::Result<u16> {
    let address = *addresses.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok(std::net::UdpSocket::bind((address, 0))?.local_addr()?.port())
}

fn bind_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if address.ip().is_unspecified() {
        local_address::report_local_addresses(&socket, address.is_ipv6())?;
    }
    socket.set_nonblocking(true)?;
    // Some systems refuse a size above their limit, and the default then stays.
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    socket.bind(&address.into())?;
    Ok(socket)
}
