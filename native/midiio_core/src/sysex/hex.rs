//! Bytes written as hex text, as people type it and editors save it.

/// The offset of a character that is not hex, or of a word with an odd number of digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadHex {
    pub offset: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// The encoding, and the length of its byte-order mark.
const fn detect(text: &[u8]) -> (Encoding, usize) {
    match text {
        [0xEF, 0xBB, 0xBF, ..] => (Encoding::Utf8, 3),
        [0xFF, 0xFE, ..] => (Encoding::Utf16Le, 2),
        [0xFE, 0xFF, ..] => (Encoding::Utf16Be, 2),
        [1..0x80, 0, ..] => (Encoding::Utf16Le, 0),
        [0, 1..0x80, ..] => (Encoding::Utf16Be, 0),
        _ => (Encoding::Utf8, 0),
    }
}

pub(super) const fn has_byte_order_mark(bytes: &[u8]) -> bool {
    detect(bytes).1 > 0
}

/// The next character and its length. What can't be decoded is U+FFFD, which no word may hold.
fn next_char(rest: &[u8], encoding: Encoding) -> Option<(char, usize)> {
    let unit = match (encoding, rest) {
        (_, []) => return None,
        (Encoding::Utf8, _) => {
            let found = rest.get(..4).unwrap_or(rest).utf8_chunks().next()?.valid().chars().next();
            return Some(
                found.map_or((char::REPLACEMENT_CHARACTER, 1), |found| (found, found.len_utf8())),
            );
        }
        (Encoding::Utf16Le, &[low, high, ..]) | (Encoding::Utf16Be, &[high, low, ..]) => {
            u16::from_be_bytes([high, low])
        }
        (_, [_]) => 0xFFFD,
    };
    Some((char::from_u32(unit.into()).unwrap_or(char::REPLACEMENT_CHARACTER), 2))
}

fn separates(character: char) -> bool {
    // Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
    character.is_whitespace() || matches!(character, ',' | ';' | '\u{FEFF}' | '\u{1A}')
}

/// Each byte and its offset in `text`. A word that is not hex gives `None`, at its fault.
///
/// A word is one digit, or any even number of them, with an optional `0x` or `$` before or `h` after.
/// `#` and `//` begin a comment, which ends with its line.
pub fn bytes(text: &[u8]) -> impl Iterator<Item = (Option<u8>, usize)> {
    words(text).flat_map(|word| {
        let mut bytes = Vec::new();
        let decoded = decode_word(&word, &mut |byte, offset| bytes.push((Some(byte), offset)));
        bytes.into_iter().chain(decoded.err().map(|bad| (None, bad.offset)))
    })
}

pub fn decode(text: &[u8]) -> Result<Vec<u8>, BadHex> {
    bytes(text).map(|(byte, offset)| byte.ok_or(BadHex { offset })).collect()
}

fn words(text: &[u8]) -> impl Iterator<Item = Vec<(char, usize)>> {
    let (encoding, mut offset) = detect(text);
    let char_at = move |offset| next_char(text.get(offset..)?, encoding);
    let mut in_comment = false;
    std::iter::from_fn(move || {
        let mut word = Vec::new();
        while let Some((character, len)) = char_at(offset) {
            let begins_comment = character == '#'
                || (character == '/' && matches!(char_at(offset + len), Some(('/', _))));
            in_comment = (in_comment || begins_comment) && !matches!(character, '\n' | '\r');
            offset += len;
            if !in_comment && !separates(character) {
                word.push((character.to_ascii_lowercase(), offset - len));
            } else if !word.is_empty() {
                break;
            }
        }
        Some(word).filter(|word| !word.is_empty())
    })
}

fn decode_word(word: &[(char, usize)], emit: &mut impl FnMut(u8, usize)) -> Result<(), BadHex> {
    let Some(&(_, offset)) = word.first() else { return Ok(()) };
    let digits = match word {
        [('0', _), ('x', _), digits @ ..] | [('$', _), digits @ ..] | [digits @ .., ('h', _)] => {
            digits
        }
        digits => digits,
    };
    if let Some(&(_, offset)) = digits.iter().find(|(character, _)| !character.is_ascii_hexdigit())
    {
        return Err(BadHex { offset });
    }
    if digits.is_empty() || (digits.len() > 1 && digits.len() % 2 == 1) {
        return Err(BadHex { offset });
    }
    for pair in digits.chunks(2) {
        let byte = pair
            .iter()
            .filter_map(|(digit, _)| digit.to_digit(16))
            .fold(0, |byte, digit| byte << 4 | digit);
        emit(byte as u8, pair.first().map_or(offset, |&(_, offset)| offset));
    }
    Ok(())
}
