//! What the kernel tells of a sound card, in sysfs and procfs. These calls may block.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use parking_lot::Mutex;

use super::kernel::{Client, Port};
use crate::port_info::{DeviceInfo, Direction};

/// The sequencer numbers a card's ports by their raw device and then their cable.
const CABLES_PER_DEVICE: u8 = 32;
const RAW_DEVICES: u8 = 8;

/// Reading a USB device's strings waits while it is being plugged or unplugged, so they are kept.
pub fn describe(card: i32) -> DeviceInfo {
    static KNOWN: Mutex<BTreeMap<i32, (u64, DeviceInfo)>> = Mutex::new(BTreeMap::new());
    let path = format!("/sys/class/sound/card{card}");
    // Each plugging makes a new folder.
    let plugging = fs::metadata(&path).ok().map(|folder| folder.ino());
    if let Some((known, device)) = KNOWN.lock().get(&card)
        && plugging.is_none_or(|plugging| plugging == *known)
    {
        return device.clone();
    }
    let device =
        fs::canonicalize(path + "/device").map(|bus| DeviceInfo::read(&bus)).unwrap_or_default();
    KNOWN.lock().extend(plugging.map(|plugging| (card, (plugging, device.clone()))));
    device
}

impl DeviceInfo {
    /// From the folder of a device in sysfs, or of one of a USB device's interfaces.
    pub(crate) fn read(folder: &Path) -> Self {
        let usb = folder.ancestors().take(3).find(|folder| folder.join("idVendor").exists());
        let text = |name| {
            let bytes = fs::read(usb?.join(name)).ok()?;
            Some(String::from_utf8_lossy(&bytes).trim().to_owned()).filter(|text| !text.is_empty())
        };
        let number = |name| u16::from_str_radix(&text(name)?, 16).ok();
        Self {
            manufacturer: text("manufacturer"),
            product: text("product"),
            serial: text("serial"),
            vendor_id: number("idVendor"),
            product_id: number("idProduct"),
            socket: usb.unwrap_or(folder).file_name().map(|name| name.to_string_lossy().into()),
        }
    }
}

/// The kernel's buffer behind a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Buffer {
    Bytes {
        card: i32,
        device: u8,
        cable: u8,
    },
    /// Of a MIDI 2.0 device, for all its groups.
    Packets {
        card: i32,
        endpoint: String,
    },
}

impl Buffer {
    pub fn of(client: &Client, port: &Port) -> Option<Self> {
        let (card, number) = (client.card().filter(|_| port.is_cable())?, port.address.port);
        Some(if client.takes_packets() {
            Self::Packets { card, endpoint: client.name() }
        } else {
            Self::Bytes {
                card,
                device: number / CABLES_PER_DEVICE,
                cable: number % CABLES_PER_DEVICE,
            }
        })
    }

    fn open(&self) -> Option<File> {
        let path = |card: i32, device: u8| format!("/proc/asound/card{card}/midi{device}");
        match self {
            Self::Bytes { card, device, .. } => File::open(path(*card, *device)).ok(),
            Self::Packets { card, endpoint } => {
                let files =
                    (0..RAW_DEVICES).filter_map(|device| File::open(path(*card, device)).ok());
                let mut endpoints: Vec<_> = files
                    .filter_map(|file| Some((contents(&file)?, file)))
                    .filter(|(text, _)| text.contains("\nType: UMP"))
                    .collect();
                if endpoints.len() > 1 {
                    endpoints
                        .retain(|(text, _)| text.contains(&format!("\nEP Name: {endpoint}\n")));
                }
                <[_; 1]>::try_from(endpoints).ok().map(|[(_, file)]| file)
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level {
    pub size: usize,
    /// Free for an output, and unread for an input.
    pub available: usize,
    /// Bytes that have left for an output, and bytes that were lost for an input.
    pub count: u64,
}

pub struct Meter {
    buffer: Buffer,
    direction: Direction,
    /// Kept open, so that running out of descriptors blinds nobody.
    file: Option<File>,
}

impl Meter {
    pub const fn new(buffer: Buffer, direction: Direction) -> Self {
        Self { buffer, direction, file: None }
    }

    /// `None` where procfs is hidden, as in many containers.
    pub fn read(&mut self) -> Option<Level> {
        let text = self.file.as_ref().and_then(contents).or_else(|| {
            self.file = self.buffer.open();
            contents(self.file.as_ref()?)
        })?;
        let cable = if let Buffer::Bytes { cable, .. } = self.buffer { cable } else { 0 };
        parse(&text, self.direction, cable)
    }
}

fn contents(file: &File) -> Option<String> {
    // Enough for 32 open cables each way.
    let mut bytes = vec![0; 16 << 10];
    let len = file.read_at(&mut bytes, 0).ok().filter(|&len| len > 0)?;
    Some(String::from_utf8_lossy(bytes.get(..len)?).into())
}

fn parse(text: &str, direction: Direction, cable: u8) -> Option<Level> {
    let (heading, count) = match direction {
        Direction::Input => (format!("Input {cable}"), "Overruns"),
        Direction::Output => (format!("Output {cable}"), "Tx bytes"),
    };
    let section = text.lines().skip(1).skip_while(|line| *line != heading).skip(1);
    let fields = section.map_while(|line| line.strip_prefix("  ")?.split_once(':'));
    let field =
        |name| fields.clone().find(|(key, _)| key.trim() == name)?.1.trim().parse::<u64>().ok();
    Some(Level {
        size: field("Buffer size")? as usize,
        available: field("Avail")? as usize,
        count: field(count)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cable_has_its_own_level_and_a_closed_one_has_none() {
        let text = "Output 1\n\nOutput 0\n  Tx bytes     : 5\nOutput 1\n  Tx bytes     : 7\n  \
                    Mode         : native\n  Buffer size  : 65536\n  Avail        : 100\nInput 0\n  \
                    Rx bytes     : 9\n  Buffer size  : 4096\n  Avail        : 1\n  Overruns     : 2\n";
        let level = |size, available, count| Some(Level { size, available, count });
        assert_eq!(parse(text, Direction::Output, 0), None);
        assert_eq!(parse(text, Direction::Output, 1), level(65536, 100, 7));
        assert_eq!(parse(text, Direction::Input, 0), level(4096, 1, 2));
    }
}
