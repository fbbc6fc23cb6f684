//! Reads the fill level of a sound card's raw MIDI buffers from `/proc/asound`.
//!
//! These buffers lie between the sequencer and a device's driver, and they overflow silently in
//! both directions. Outputs use the level for flow control, and inputs use it to detect overruns.
//! The calls may block.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::kernel::{SeqClientInfo, SeqPortInfo};
use crate::port_info::Direction;

/// The sequencer numbers a card's ports first by raw MIDI device, and then by cable.
const CABLES_PER_DEVICE: u8 = 32;
const DEVICES_PER_CARD: u8 = 8;
/// This is enough for the entry of a device with 32 open cables in each direction.
const MAX_PROC_ENTRY_BYTES: usize = 16 << 10;

/// Identifies the raw MIDI buffer behind a sequencer port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RawMidiBuffer {
    /// The buffer of one cable of a MIDI 1.0 device.
    Bytes { card: i32, device: u8, cable: u8 },
    /// The buffer that all the groups of a MIDI 2.0 endpoint share.
    Packets { card: i32, endpoint: String },
}

impl RawMidiBuffer {
    /// Returns `None` unless the port is a physical port of a sound card.
    pub fn of(client: &SeqClientInfo, port: &SeqPortInfo) -> Option<Self> {
        let card = client.card()?;
        if !port.is_physical() {
            return None;
        }
        if client.takes_packets() {
            return Some(Self::Packets { card, endpoint: client.name() });
        }
        let number = port.address.port;
        let (device, cable) = (number / CABLES_PER_DEVICE, number % CABLES_PER_DEVICE);
        Some(Self::Bytes { card, device, cable })
    }

    fn open_proc_entry(&self) -> Option<File> {
        match self {
            Self::Bytes { card, device, .. } => open_device_entry(*card, *device),
            Self::Packets { card, endpoint } => open_endpoint_entry(*card, endpoint),
        }
    }
}

fn open_device_entry(card: i32, device: u8) -> Option<File> {
    File::open(format!("/proc/asound/card{card}/midi{device}")).ok()
}

/// Finds the entry of the card's only MIDI 2.0 endpoint, or else of the only one with this name.
fn open_endpoint_entry(card: i32, name: &str) -> Option<File> {
    let mut endpoints = Vec::new();
    for device in 0..DEVICES_PER_CARD {
        if let Some(file) = open_device_entry(card, device)
            && let Some(text) = contents(&file)
            && text.contains("\nType: UMP")
        {
            endpoints.push((text, file));
        }
    }
    if endpoints.len() > 1 {
        endpoints.retain(|(text, _)| text.contains(&format!("\nEP Name: {name}\n")));
    }
    let (_, file) = endpoints.pop()?;
    endpoints.is_empty().then_some(file)
}

/// The state of a raw MIDI buffer at one moment. All three numbers are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferLevel {
    pub size: usize,
    /// For an output this is the free space, and for an input the unread data.
    pub available: usize,
    /// For an output this is the total that was transmitted, and for an input the total lost.
    pub running_total: u64,
}

/// Reads the level of one buffer in one direction.
pub struct BufferLevelReader {
    buffer: RawMidiBuffer,
    direction: Direction,
    /// The file stays open, so that reads still work when the process runs out of descriptors.
    file: Option<File>,
}

impl BufferLevelReader {
    pub const fn new(buffer: RawMidiBuffer, direction: Direction) -> Self {
        Self { buffer, direction, file: None }
    }

    /// Returns `None` if the device is unplugged or closed, or if procfs is hidden, as it is in
    /// many containers.
    pub fn read(&mut self) -> Option<BufferLevel> {
        let text = match self.file.as_ref().and_then(contents) {
            Some(text) => text,
            None => {
                self.file = self.buffer.open_proc_entry();
                contents(self.file.as_ref()?)?
            }
        };
        let cable = match self.buffer {
            RawMidiBuffer::Bytes { cable, .. } => cable,
            RawMidiBuffer::Packets { .. } => 0,
        };
        parse(&text, self.direction, cable)
    }
}

fn contents(file: &File) -> Option<String> {
    let mut bytes = vec![0; MAX_PROC_ENTRY_BYTES];
    let len = file.read_at(&mut bytes, 0).ok().filter(|&len| len > 0)?;
    Some(String::from_utf8_lossy(bytes.get(..len)?).into())
}

/// Parses a procfs entry, in which each cable has a heading and then indented `key : value` lines.
fn parse(text: &str, direction: Direction, cable: u8) -> Option<BufferLevel> {
    let (heading, total_key) = match direction {
        Direction::Input => (format!("Input {cable}"), "Overruns"),
        Direction::Output => (format!("Output {cable}"), "Tx bytes"),
    };
    // The first line is the device's name, which could look like a heading.
    let section = text.lines().skip(1).skip_while(|line| *line != heading).skip(1);
    let fields = section.map_while(|line| line.strip_prefix("  ")?.split_once(':'));
    let field = |name| {
        let (_, value) = fields.clone().find(|(key, _)| key.trim() == name)?;
        value.trim().parse::<u64>().ok()
    };
    Some(BufferLevel {
        size: field("Buffer size")? as usize,
        available: field("Avail")? as usize,
        running_total: field(total_key)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cable_has_its_own_level_and_a_closed_one_has_none() {
        let text = concat!(
            "Output 1\n\n",
            "Output 0\n",
            "  Tx bytes     : 5\n",
            "Output 1\n",
            "  Tx bytes     : 7\n",
            "  Mode         : native\n",
            "  Buffer size  : 65536\n",
            "  Avail        : 100\n",
            "Input 0\n",
            "  Rx bytes     : 9\n",
            "  Buffer size  : 4096\n",
            "  Avail        : 1\n",
            "  Overruns     : 2\n",
        );
        let level =
            |size, available, running_total| Some(BufferLevel { size, available, running_total });
        assert_eq!(parse(text, Direction::Output, 0), None);
        assert_eq!(parse(text, Direction::Output, 1), level(65536, 100, 7));
        assert_eq!(parse(text, Direction::Input, 0), level(4096, 1, 2));
    }
}
