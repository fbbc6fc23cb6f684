//! Converts between JACK's port names, which are any bytes, and our ids, which are UTF-8.
//!
//! An id is the port's full name, with each byte that is not valid UTF-8 written as U+FFFD and two
//! hexadecimal digits. The `jack` crate drops those bytes, so the calls that take or return another
//! program's port names are made here and in [`super::graph`].

use std::ffi::CString;

use jack::{Client, jack_sys};

const ESCAPE: char = char::REPLACEMENT_CHARACTER;

/// Connects two ports, and returns whether the server agreed.
pub fn connect(jack: &Client, from: &str, to: &str) -> bool {
    let (Some(from), Some(to)) = (to_name(from), to_name(to)) else { return false };
    // SAFETY: the client is open, and the names are C strings.
    unsafe { jack_sys::jack_connect(jack.raw(), from.as_ptr(), to.as_ptr()) == 0 }
}

/// The id of the port with this full name. Different names have different ids.
pub fn from_name(name: &[u8]) -> String {
    let escaped = |bytes: &[u8]| -> String {
        bytes.iter().map(|byte| format!("{ESCAPE}{byte:02X}")).collect()
    };
    let mut id = String::new();
    for chunk in name.utf8_chunks() {
        let mut rest = chunk.valid();
        while let Some((before, after)) = rest.split_once(ESCAPE) {
            id.push_str(before);
            // The name's own U+FFFD is escaped too where it would be taken for an escape.
            match split_escaped_byte(after) {
                Some(_) => id.push_str(&escaped(ESCAPE.to_string().as_bytes())),
                None => id.push(ESCAPE),
            }
            rest = after;
        }
        id.push_str(rest);
        id.push_str(&escaped(chunk.invalid()));
    }
    id
}

/// The inverse of [`from_name`]. It is `None` for an id with a NUL, which no port has.
pub fn to_name(id: &str) -> Option<CString> {
    let mut parts = id.split(ESCAPE);
    let mut name = parts.next()?.as_bytes().to_vec();
    for part in parts {
        match split_escaped_byte(part) {
            Some((byte, rest)) => {
                name.push(byte);
                name.extend(rest.bytes());
            }
            None => name.extend(format!("{ESCAPE}{part}").bytes()),
        }
    }
    CString::new(name).ok()
}

/// Reads the two digits that follow an escape. ASCII is always valid, so it is never escaped.
fn split_escaped_byte(text: &str) -> Option<(u8, &str)> {
    let (digits, rest) = text.split_at_checked(2)?;
    let byte = u8::from_str_radix(digits, 16).ok()?;
    (!byte.is_ascii() && digits == format!("{byte:02X}")).then_some((byte, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_utf8_is_its_own_id() {
        for name in ["synth:in", "Café:鍵盤", "a\u{FFFD}:in", "\u{FFFD}e9", "\u{FFFD}41"] {
            assert_eq!(from_name(name.as_bytes()), name);
        }
        assert_eq!(from_name(b"Caf\xE9:in"), "Caf\u{FFFD}E9:in");
    }

    #[test]
    fn every_name_comes_back_from_its_id() {
        const PARTS: [&[u8]; 8] =
            [b"", b"E", b"9", b"\xE9", b"\xEF\xBF", b"\xBD", b"\xEF\xBF\xBD", b"\xC3\xA9"];
        for number in 0..PARTS.len().pow(5) {
            let part = |place| PARTS[number / PARTS.len().pow(place) % PARTS.len()];
            let name = (0..5).map(part).collect::<Vec<_>>().concat();
            assert_eq!(to_name(&from_name(&name)).unwrap().as_bytes(), name);
        }
    }
}
