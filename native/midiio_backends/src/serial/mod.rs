//! The backend for MIDI over serial lines, such as a DIN socket on a UART or a board behind a USB
//! serial port.
//!
//! A *line* is a terminal device, and a port's id is its path. A line carries one stream of bytes
//! in each direction, so all ports on a line share one file descriptor and one baud rate. Every
//! input receives all incoming bytes, and the outputs take turns message by message. There are no
//! virtual ports.
//!
//! ```text
//! output:  SerialWriter --asks--> SerialWriteArbiter, and then writes to the tty
//! input:   tty --poller thread--> SerialLine::read --> each input's Sink
//! ```
//!
//! Each module depends only on those after it in this list.
//!
//! - [`connection`] finds or opens the line for a port, and closes it after its last port.
//! - [`writer`] writes one output's pieces, and resumes a piece that was only partly written.
//! - [`mod@line`] holds what the ports on one line share, and reads from the line.
//! - [`arbiter`] decides which output may write, and keeps the kernel's buffer short.
//! - [`exclusive`] opens, locks and configures the device.
//! - [`tty`] wraps the ioctls.
//! - [`hotplug`] watches `/dev` for devices that come and go.

mod arbiter;
mod connection;
mod exclusive;
mod hotplug;
mod line;
mod tty;
mod writer;

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use self::connection::SerialConnection;
use self::writer::SerialWriter;
use crate::error::{Error, Result};
use crate::port_info::{DeviceInfo, Direction, PortInfo};
use crate::{
    Backend, BackendKind, BackendOptions, HotplugMonitor, OpenRequest, OpenedPort, OutputEvents,
    PortChanges, ResolvedTarget, SerialOptions, Sink, Writer,
};

pub const KIND: BackendKind = BackendKind {
    make: |changes, _| Box::new(SerialBackend { changes }),
    default_options: BackendOptions::Serial(SerialOptions::DEFAULT),
};

struct SerialBackend {
    changes: Arc<dyn PortChanges>,
}

impl SerialBackend {
    /// Opens an input if there is a `sink`, and otherwise an output.
    fn connect(
        &self,
        request: OpenRequest,
        sink: Option<Arc<dyn Sink>>,
    ) -> Result<(SerialConnection, PortInfo)> {
        let ResolvedTarget::Link(info) = request.target else {
            let text = "serial has no virtual ports; give a line's path, such as /dev/ttyUSB0";
            return Err(Error::OpenFailed(text.into()));
        };
        let SerialOptions { baud } = match request.options {
            BackendOptions::Serial(options) => *options,
            _ => SerialOptions::DEFAULT,
        };
        let connection = SerialConnection::open(&info.id, baud, sink, &self.changes)?;
        Ok((connection, info.clone()))
    }
}

impl Backend for SerialBackend {
    /// The list comes from sysfs and no line is opened, because opening one restarts some boards.
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let mut paths = serial2::SerialPort::available_ports().unwrap_or_default();
        paths.sort();
        Ok(paths.iter().filter_map(|path| self.at_path(path.to_str()?, direction)).collect())
    }

    /// Accepts any absolute path that leads to a character device.
    fn at_path(&self, path: &str, direction: Direction) -> Option<PortInfo> {
        if !Path::new(path).is_absolute() {
            return None;
        }
        let real_path = fs::canonicalize(path).ok()?;
        if !fs::metadata(&real_path).ok()?.file_type().is_char_device() {
            return None;
        }
        let sysfs_link = Path::new("/sys/class/tty").join(real_path.file_name()?).join("device");
        let device = match fs::canonicalize(sysfs_link) {
            Ok(sysfs_path) => DeviceInfo::read(&sysfs_path),
            Err(_) => DeviceInfo::default(),
        };
        Some(PortInfo { device, ..PortInfo::new(path.into(), direction, Some(true), "", path) })
    }

    fn open_input(&self, request: OpenRequest, sink: Arc<dyn Sink>) -> Result<OpenedPort> {
        let (connection, info) = self.connect(request, Some(sink))?;
        Ok(OpenedPort { info, connection: Box::new(connection) })
    }

    fn open_output(
        &self,
        request: OpenRequest,
        _: Arc<dyn OutputEvents>,
    ) -> Result<(OpenedPort, Box<dyn Writer>)> {
        let (connection, info) = self.connect(request, None)?;
        let writer = SerialWriter::new(connection.id, connection.line());
        Ok((OpenedPort { info, connection: Box::new(connection) }, Box::new(writer)))
    }

    fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>> {
        match hotplug::watch_devices(Arc::clone(&self.changes)) {
            Ok(registration) => Ok(Box::new(registration)),
            Err(error) => Err(Error::OpenFailed(format!("could not watch /dev: {error}"))),
        }
    }
}
