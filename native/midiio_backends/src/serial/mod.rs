//! MIDI on serial lines: a DIN socket on a UART, or a board behind a USB serial port.

mod access;
mod line;
mod tty;
mod writer;

use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use self::line::Plug;
use self::writer::LineWriter;
use crate::error::{Error, Result};
use crate::poller::Reading;
use crate::port_info::{DeviceInfo, Direction, PortInfo};
use crate::{
    Announcer, Backend, Changes, Endpoint, Kind, Opened, OwnOption, Report, Request, Sink, Writer,
};

const DIN_BAUD: u32 = 31_250;

pub const KIND: Kind = Kind {
    make: |changes| Box::new(Serial { changes }),
    options: &[OwnOption { name: "baud", default: DIN_BAUD, range: 300..=12_000_000 }],
};

struct Serial {
    changes: Arc<dyn Changes>,
}

impl Serial {
    fn plug(&self, request: Request, input: Option<Arc<dyn Sink>>) -> Result<(Plug, PortInfo)> {
        let Endpoint::Link(info) = request.endpoint else {
            let text = "serial has no virtual ports; give a line's path, such as /dev/ttyUSB0";
            return Err(Error::OpenFailed(text.into()));
        };
        let baud = request.options.first().copied().unwrap_or(DIN_BAUD);
        Ok((Plug::new(&info.id, baud, input, &self.changes)?, info.clone()))
    }
}

impl Backend for Serial {
    /// From sysfs, since opening a line restarts some boards.
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let mut paths = serial2::SerialPort::available_ports().unwrap_or_default();
        paths.sort();
        Ok(paths.iter().filter_map(|path| self.at_path(path.to_str()?, direction)).collect())
    }

    fn at_path(&self, path: &str, direction: Direction) -> Option<PortInfo> {
        let real = fs::canonicalize(path).ok().filter(|_| Path::new(path).is_absolute())?;
        fs::metadata(&real).ok().filter(|found| found.file_type().is_char_device())?;
        let folder = Path::new("/sys/class/tty").join(real.file_name()?).join("device");
        let device = fs::canonicalize(folder).map(|bus| DeviceInfo::read(&bus)).unwrap_or_default();
        Some(PortInfo { device, ..PortInfo::new(path.into(), direction, Some(true), "", path) })
    }

    fn open_input(&self, request: Request, input: Arc<dyn Sink>) -> Result<Opened> {
        let (plug, info) = self.plug(request, Some(input))?;
        Ok(Opened { info, connection: Box::new(plug) })
    }

    fn open_output(
        &self,
        request: Request,
        _: Arc<dyn Report>,
    ) -> Result<(Opened, Box<dyn Writer>)> {
        let (plug, info) = self.plug(request, None)?;
        let writer = LineWriter::new(plug.id, plug.line());
        Ok((Opened { info, connection: Box::new(plug) }, Box::new(writer)))
    }

    fn announce(&self) -> Result<Box<dyn Announcer>> {
        let changes = Arc::clone(&self.changes);
        let watch = watch_devices().map(Arc::new).and_then(|events| {
            Reading::start(events.clone(), move || {
                changes.notify();
                events.as_ref().read(&mut [0; 4096]).is_ok()
            })
        });
        let cannot = |error| Error::OpenFailed(format!("could not watch /dev: {error}"));
        Ok(Box::new(watch.map_err(cannot)?))
    }
}

/// Has something to read whenever a device has come or gone, or its permissions have been set.
fn watch_devices() -> io::Result<File> {
    let checked =
        |result: c_int| (result >= 0).then_some(result).ok_or_else(io::Error::last_os_error);
    // SAFETY: it takes flags alone.
    let fd = checked(unsafe { libc::inotify_init1(libc::IN_NONBLOCK | libc::IN_CLOEXEC) })?;
    // SAFETY: the descriptor is new, and nobody else has it.
    let events = File::from(unsafe { OwnedFd::from_raw_fd(fd) });
    let changes = libc::IN_CREATE | libc::IN_DELETE | libc::IN_ATTRIB;
    // SAFETY: the path is a C string.
    checked(unsafe { libc::inotify_add_watch(fd, c"/dev".as_ptr(), changes) })?;
    Ok(events)
}
