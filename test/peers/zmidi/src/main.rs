//! One end of a Network MIDI 2.0 session of the crate `zmidi-net`, on a UDP socket on loopback.
//!
//! ```text
//! zmidi_peer listen [SECRET | USER PASSWORD]
//! zmidi_peer UDP_PORT_TO_CALL [SECRET | USER PASSWORD]
//! ```
//!
//! It prints "ready UDP_PORT" once it is bound, "joined" when a session begins, "refused" when
//! either end refuses a wrong digest, and "left" when a session ends. For each packet that it
//! receives, it prints the bytes in hex and the system's time in nanoseconds.
//!
//! It sends the words on each line of its input, which are in hex with spaces between them. The
//! line "end" ends the session, and the end of the input ends the program.

use std::error::Error;
use std::fs::File;
use std::io::{ErrorKind, Read, stdin};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};
use std::{env, process, thread};

use zmidi_net::{
    ByeReason, Capabilities, Client, ClientConfig, Event, EventKind, Host, HostConfig, HostPolicy,
    Identity, PolicyKind, SessionEvent,
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const MAX_DATAGRAM: usize = 1500;
/// A host repeats its challenge with this state after a wrong digest.
const WRONG_DIGEST: u8 = 1;
/// The library's timers are run at least this often.
const TIMER_INTERVAL: Duration = Duration::from_millis(10);

enum Key {
    None,
    Secret(String),
    User { name: String, password: String },
}

impl zmidi_net::Credentials for Key {
    fn random_nonce(&mut self) -> Option<[u8; 16]> {
        let mut nonce = [0; 16];
        File::open("/dev/urandom").ok()?.read_exact(&mut nonce).ok()?;
        Some(nonce)
    }

    fn shared_secret(&mut self) -> Option<&[u8]> {
        match self {
            Key::Secret(secret) => Some(secret.as_bytes()),
            _ => None,
        }
    }

    fn password(&mut self, wanted: &[u8]) -> Option<&[u8]> {
        let (name, password) = self.user()?;
        (name == wanted).then_some(password)
    }

    fn user(&mut self) -> Option<(&[u8], &[u8])> {
        match self {
            Key::User { name, password } => Some((name.as_bytes(), password.as_bytes())),
            _ => None,
        }
    }
}

/// The crate's default buffers are sized for a microcontroller, so these are larger.
enum Role {
    Host(Box<Host<1, 128, 4096, 16>>),
    Client(Box<Client<1, 128, 4096, 16>>),
}

/// The two roles have the same methods, but no trait in common.
macro_rules! either {
    ($role:expr, $name:ident => $body:expr) => {
        match $role {
            Role::Host($name) => $body,
            Role::Client($name) => $body,
        }
    };
}

impl Role {
    fn new(target: &str, key: &Key) -> Result<Self> {
        let identity = Identity::new("zmidi", "Z-1")?;
        if target == "listen" {
            let policy = HostPolicy::new(match key {
                Key::None => PolicyKind::Accept,
                Key::Secret(_) => PolicyKind::SharedSecret,
                Key::User { .. } => PolicyKind::UserList,
            });
            let host = Host::new(HostConfig { policy, ..HostConfig::new(identity) })?;
            return Ok(Role::Host(Box::new(host)));
        }
        let capabilities = Capabilities {
            auth: matches!(key, Key::Secret(_)),
            user_auth: matches!(key, Key::User { .. }),
        };
        let mut client = Client::new(ClientConfig { capabilities, ..ClientConfig::new(identity) })?;
        client.connect(0, (Ipv4Addr::LOCALHOST, target.parse()?).into())?;
        Ok(Role::Client(Box::new(client)))
    }
}

/// The thread that reads the socket and the one that reads the input share this.
struct Peer {
    role: Role,
    key: Key,
    socket: UdpSocket,
    /// The sender of the latest datagram, which is the other end of the session.
    remote: Option<SocketAddr>,
    start: Instant,
}

impl Peer {
    fn milliseconds(&self) -> u64 {
        self.start.elapsed().as_millis() as u64
    }

    fn receive(&mut self, from: SocketAddr, datagram: &[u8]) -> Result<()> {
        self.remote = Some(from);
        let (now, mut buffer) = (self.milliseconds(), [0; MAX_DATAGRAM]);
        either!(&mut self.role, role => {
            let mut received = role.receive(now, from, datagram, &mut self.key);
            for event in received.by_ref() {
                print_event(event)?;
            }
            while let Some((to, len)) = received.write_next(&mut buffer) {
                self.socket.send_to(&buffer[..len], to)?;
            }
        });
        Ok(())
    }

    fn handle_line(&mut self, line: &str) -> Result<()> {
        let (now, remote) = (self.milliseconds(), self.remote.ok_or("there is no session")?);
        if line == "end" {
            either!(&mut self.role, role => role.bye(now, remote, ByeReason::USER_TERMINATED, "")?);
        } else {
            let mut words = Vec::new();
            for hex in line.split(' ') {
                words.push(u32::from_str_radix(hex, 16)?);
            }
            either!(&mut self.role, role => role.send_ump(remote, &words)?);
        }
        self.poll()
    }

    /// Runs the timers, and sends whatever is waiting.
    fn poll(&mut self) -> Result<()> {
        let (now, mut buffer) = (self.milliseconds(), [0; MAX_DATAGRAM]);
        either!(&mut self.role, role => {
            for event in role.poll(now) {
                print_event(event)?;
            }
            while let Some((to, len)) = role.write_pending(now, &mut buffer) {
                self.socket.send_to(&buffer[..len], to)?;
            }
        });
        Ok(())
    }
}

fn print_event(event: Event) -> Result<()> {
    match event.kind {
        EventKind::Data(data) if data.delivers() => {
            let time = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos();
            for packet in data.messages() {
                let hex: String = packet.words().iter().map(|word| format!("{word:08X}")).collect();
                println!("{hex} {time}");
            }
        }
        EventKind::Session(SessionEvent::Established { .. }) => println!("joined"),
        EventKind::Session(SessionEvent::AuthFailed { .. }) => println!("refused"),
        EventKind::Session(SessionEvent::AuthRequested(challenge))
            if challenge.state == WRONG_DIGEST =>
        {
            println!("refused")
        }
        EventKind::Session(SessionEvent::Closed(_)) => println!("left"),
        // No test expects these lines, so a complaint about one of our datagrams fails the test.
        EventKind::Session(SessionEvent::Nak(nak)) => println!("{nak:?}"),
        EventKind::Diagnostic(diagnostic) => println!("{diagnostic:?}"),
        _ => {}
    }
    Ok(())
}

fn lock(peer: &Mutex<Peer>) -> Result<MutexGuard<'_, Peer>> {
    Ok(peer.lock().map_err(|_| "the other thread has panicked")?)
}

fn read_socket(socket: &UdpSocket, peer: &Mutex<Peer>) -> Result<()> {
    socket.set_read_timeout(Some(TIMER_INTERVAL))?;
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        lock(peer)?.poll()?;
        match socket.recv_from(&mut buffer) {
            Ok((len, from)) => lock(peer)?.receive(from, &buffer[..len])?,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error.into()),
        }
    }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let (target, key) = match arguments.as_slice() {
        [target] => (target, Key::None),
        [target, secret] => (target, Key::Secret(secret.clone())),
        [target, name, password] => {
            (target, Key::User { name: name.clone(), password: password.clone() })
        }
        _ => return Err("usage: zmidi_peer listen|UDP_PORT [SECRET | USER PASSWORD]".into()),
    };
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let peer = Arc::new(Mutex::new(Peer {
        role: Role::new(target, &key)?,
        key,
        socket: socket.try_clone()?,
        remote: None,
        start: Instant::now(),
    }));
    println!("ready {}", socket.local_addr()?.port());

    let shared = Arc::clone(&peer);
    thread::spawn(move || {
        if let Err(error) = read_socket(&socket, &shared) {
            eprintln!("zmidi_peer: {error}");
            process::exit(1);
        }
    });
    for line in stdin().lines() {
        let line = line?;
        lock(&peer)?.handle_line(&line)?;
    }
    Ok(())
}
