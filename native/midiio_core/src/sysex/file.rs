//! `.syx` files: one or many SysEx messages, in binary or as hex text.

use super::hex;
use crate::status::{self, SYSEX_END, SYSEX_START};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    BadHex,
    /// A byte outside any SysEx.
    StrayByte,
    /// A status byte inside a SysEx.
    BadDataByte,
    /// The SysEx that begins at the offset has no F7.
    Unterminated,
}

/// The offset counts bytes of the file, also when it is text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    pub fault: Fault,
    pub offset: usize,
}

pub fn parse(file: &[u8]) -> Result<Vec<Vec<u8>>, Damage> {
    if is_binary(file) {
        return split(file);
    }
    let mut bytes = Vec::new();
    hex::decode(file, &mut |byte, _| bytes.push(byte))
        .map_err(|bad| Damage { fault: Fault::BadHex, offset: bad.offset })?;
    split(&bytes).map_err(|damage| Damage { offset: offset_in_text(file, damage.offset), ..damage })
}

fn is_binary(file: &[u8]) -> bool {
    !hex::has_byte_order_mark(file)
        && file.contains(&SYSEX_START)
        && std::str::from_utf8(file).is_err()
}

fn split(bytes: &[u8]) -> Result<Vec<Vec<u8>>, Damage> {
    let mut messages = Vec::new();
    let mut start = 0;
    while let Some((&first, rest)) = bytes.get(start..).and_then(<[u8]>::split_first) {
        if first != SYSEX_START {
            return Err(Damage { fault: Fault::StrayByte, offset: start });
        }
        let end = start + 1 + status::find_status(rest).unwrap_or(rest.len());
        match bytes.get(start..=end) {
            Some(message @ [.., SYSEX_END]) => messages.push(message.to_vec()),
            Some([.., SYSEX_START]) | None => {
                return Err(Damage { fault: Fault::Unterminated, offset: start });
            }
            Some(_) => return Err(Damage { fault: Fault::BadDataByte, offset: end }),
        }
        start = end + 1;
    }
    Ok(messages)
}

fn offset_in_text(text: &[u8], wanted: usize) -> usize {
    let (mut index, mut found) = (0, 0);
    // This text has been decoded once already, without an error.
    let _ = hex::decode(text, &mut |_, offset| {
        if index == wanted {
            found = offset;
        }
        index += 1;
    });
    found
}
