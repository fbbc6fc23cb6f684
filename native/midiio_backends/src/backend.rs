//! The traits that a backend implements, and the types with which its ports are opened.
//!
//! The traits that a backend calls are in [`crate::callbacks`], and the one that an output writes
//! through is in [`crate::writer`].

use std::sync::Arc;
use std::time::Duration;

use midiio_network::PeerInfo;

use crate::callbacks::{OutputEvents, PortChanges, Sink};
use crate::error::Result;
use crate::options::{BackendOptions, Discovery};
use crate::port_info::{Direction, PortInfo};
use crate::writer::Writer;

/// A backend's entry in [`crate::BACKENDS`]: what is known of it before it is used.
pub struct BackendKind {
    /// Creates the backend. This can't fail, because it doesn't contact the MIDI system yet.
    /// Only a network backend uses the [`Discovery`].
    pub make: fn(Arc<dyn PortChanges>, &Discovery) -> Box<dyn Backend>,
    /// Says which options the backend's ports take, and gives their defaults.
    pub default_options: BackendOptions,
}

/// Lists, opens and monitors the ports of one MIDI system.
///
/// One value serves all ports of that system, and several threads may call it at once. The methods
/// may block, so they are never called on one of the VM's normal schedulers.
pub trait Backend: Send + Sync {
    /// The ports that can be opened in this direction.
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>>;

    /// Opens an input. The backend may start to call `input` before this returns.
    fn open_input(&self, request: OpenRequest, input: Arc<dyn Sink>) -> Result<OpenedPort>;

    /// Opens an output, and returns it with the writer that sends to it.
    fn open_output(
        &self,
        request: OpenRequest,
        events: Arc<dyn OutputEvents>,
    ) -> Result<(OpenedPort, Box<dyn Writer>)>;

    /// Starts to call [`PortChanges`] whenever ports may have come or gone, and goes on for as long
    /// as the result lives.
    fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>>;

    /// Describes a port that can be opened by its path, whether or not it is listed.
    fn at_path(&self, _path: &str, _direction: Direction) -> Option<PortInfo> {
        None
    }

    /// Whether the backend's ports can be opened with [`WireFormat::Packets`].
    fn carries_packets(&self) -> bool {
        false
    }

    /// Whether ports come and go only when this program opens and closes them. The caller then
    /// scans the ports itself after each opening and closing.
    fn is_private(&self) -> bool {
        false
    }
}

/// What a backend needs to know to open a port.
#[derive(Clone, Copy)]
pub struct OpenRequest<'a> {
    pub target: &'a ResolvedTarget,
    /// The name under which this program appears in the MIDI system.
    pub client: &'a str,
    pub wire_format: WireFormat,
    /// The same variant as the backend's [`BackendKind::default_options`].
    pub options: &'a BackendOptions,
}

/// The form in which a port carries MIDI.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WireFormat {
    /// MIDI 1.0 bytes.
    #[default]
    Bytes,
    /// Universal MIDI Packets. Each piece that an output writes is then exactly one packet.
    Packets,
}

/// The port to open, once the user's description has been matched against the listed ports.
pub enum ResolvedTarget {
    /// Create a port with this name, for other programs to connect to.
    Virtual(String),
    /// Connect to this existing port.
    Link(PortInfo),
}

/// A port that a backend has opened.
pub struct OpenedPort {
    /// The port that a link is connected to, or a virtual port as other programs list it.
    pub info: PortInfo,
    pub connection: Box<dyn Connection>,
}

/// Owns an open port's resources in the MIDI system. Dropping it closes the port, and may block.
pub trait Connection: Send {
    /// Whether the port's device is still there. This may block. Before an input answers `false`,
    /// it must pass all that the device had sent to its [`Sink`].
    fn is_alive(&self) -> bool;

    /// For a port on a network, the means to ask about its peers. It holds no socket open.
    fn network(&self) -> Option<Arc<dyn NetworkPort>> {
        None
    }
}

/// The network side of an open port.
pub trait NetworkPort: Send + Sync {
    /// This doesn't block, and also works after the port has closed.
    fn status(&self) -> NetworkStatus;
}

/// A snapshot of a network port's sessions.
#[derive(Clone, Debug)]
pub struct NetworkStatus {
    /// Our own UDP port, which for RTP-MIDI is the control port.
    pub udp_port: u16,
    pub peers: Vec<PeerInfo>,
}

/// A subscription to a MIDI system's hot-plug notifications. Dropping it unsubscribes.
pub trait HotplugMonitor: Send {
    /// Whether the monitor still works. The caller replaces one whose server has gone.
    fn is_alive(&self) -> bool {
        true
    }

    /// How often the caller must scan the ports, for a system that doesn't announce changes.
    fn poll_interval(&self) -> Option<Duration> {
        None
    }

    /// Passes on the notifications that the system has already issued, before it returns. This
    /// lets the caller tell whether a port left before a listing or after it.
    fn deliver_pending(&self) {}
}
