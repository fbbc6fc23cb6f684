//! Reads bytes that are written as hex text, as people type it and as editors save it.
//!
//! A word is one digit, or any even number of digits, with an optional `0x` or `$` before it or `h`
//! after it. `#` and `//` begin a comment, which ends with its line. Nothing is buffered, so a
//! large file that is not text costs no memory.

use std::fmt;

/// The offset of a character that is not hex, or of a word with an odd number of digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadHex {
    pub offset: usize,
}

impl fmt::Display for BadHex {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the text at offset {} is not bytes in hex", self.offset)
    }
}

impl std::error::Error for BadHex {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// Returns the encoding, and the length of its byte-order mark. UTF-16 without a mark is recognised
/// by the zero byte beside its first character.
const fn detect_encoding(text: &[u8]) -> (Encoding, usize) {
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
    detect_encoding(bytes).1 > 0
}

pub fn decode(text: &[u8]) -> Result<Vec<u8>, BadHex> {
    HexBytes::new(text).map(|decoded| decoded.map(|(byte, _)| byte)).collect()
}

/// Yields each byte of a text with its offset. After an error it goes on with the next word.
pub(super) struct HexBytes<'a> {
    text: &'a [u8],
    encoding: Encoding,
    offset: usize,
    /// Where the digits of the current word end. It is `None` before the first word.
    digits_end: Option<usize>,
}

impl<'a> HexBytes<'a> {
    pub const fn new(text: &'a [u8]) -> Self {
        let (encoding, offset) = detect_encoding(text);
        Self { text, encoding, offset, digits_end: None }
    }

    /// Returns the character at the offset, and the offset after it. Bytes that can't be decoded
    /// become U+FFFD, which is an error in any word.
    fn char_at(&self, offset: usize) -> Option<(char, usize)> {
        let rest = self.text.get(offset..)?;
        let (character, length) = match (self.encoding, rest) {
            (_, []) => return None,
            (Encoding::Utf8, _) => {
                let longest_character = rest.get(..4).unwrap_or(rest);
                let character = longest_character.utf8_chunks().next()?.valid().chars().next();
                (character, character.map_or(1, char::len_utf8))
            }
            (Encoding::Utf16Le, &[low, high, ..]) | (Encoding::Utf16Be, &[high, low, ..]) => {
                (char::from_u32(u16::from_be_bytes([high, low]).into()), 2)
            }
            (_, [_]) => (None, 1),
        };
        Some((character.unwrap_or(char::REPLACEMENT_CHARACTER), offset + length))
    }

    /// Like [`HexBytes::char_at`], but in lower case, and `None` where a word ends.
    fn word_char_at(&self, offset: usize) -> Option<(char, usize)> {
        let (character, next) = self.char_at(offset)?;
        if is_separator(character) || self.begins_comment(character, next) {
            return None;
        }
        Some((character.to_ascii_lowercase(), next))
    }

    fn begins_comment(&self, character: char, next: usize) -> bool {
        character == '#' || (character == '/' && matches!(self.char_at(next), Some(('/', _))))
    }

    /// Moves to the start of the next word. Returns `None` at the end of the text.
    fn find_next_word(&mut self) -> Option<()> {
        if self.digits_end.is_some() {
            while let Some((_, next)) = self.word_char_at(self.offset) {
                self.offset = next;
            }
        }
        let mut is_in_comment = false;
        loop {
            let (character, next) = self.char_at(self.offset)?;
            if matches!(character, '\n' | '\r') {
                is_in_comment = false;
            } else if self.begins_comment(character, next) {
                is_in_comment = true;
            } else if !is_in_comment && !is_separator(character) {
                return Some(());
            }
            self.offset = next;
        }
    }

    /// Checks the word that begins at the current offset, and returns where its digits lie.
    fn check_word(&self) -> Result<(usize, usize), BadHex> {
        let word = self.offset;
        let first_digit = match self.word_char_at(word) {
            Some(('$', next)) => next,
            Some(('0', next)) => match self.word_char_at(next) {
                Some(('x', after_prefix)) => after_prefix,
                _ => word,
            },
            _ => word,
        };
        let (mut end, mut digit_count) = (first_digit, 0usize);
        while let Some((character, next)) = self.word_char_at(end) {
            if character == 'h' && first_digit == word && self.word_char_at(next).is_none() {
                break;
            }
            if !character.is_ascii_hexdigit() {
                return Err(BadHex { offset: end });
            }
            (end, digit_count) = (next, digit_count + 1);
        }
        if digit_count == 0 || (digit_count > 1 && digit_count % 2 == 1) {
            return Err(BadHex { offset: word });
        }
        Ok((first_digit, end))
    }

    /// Takes the next digit of the current word, if it has one.
    fn take_digit(&mut self) -> Option<u8> {
        if self.offset >= self.digits_end? {
            return None;
        }
        let (character, next) = self.char_at(self.offset)?;
        self.offset = next;
        character.to_digit(16).map(|digit| digit as u8)
    }
}

impl Iterator for HexBytes<'_> {
    type Item = Result<(u8, usize), BadHex>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.digits_end.is_none_or(|end| self.offset >= end) {
            self.find_next_word()?;
            match self.check_word() {
                Ok((first_digit, end)) => (self.offset, self.digits_end) = (first_digit, Some(end)),
                Err(bad) => {
                    self.digits_end = Some(self.offset);
                    return Some(Err(bad));
                }
            }
        }
        let offset = self.offset;
        let first = self.take_digit()?;
        let byte = self.take_digit().map_or(first, |second| first << 4 | second);
        Some(Ok((byte, offset)))
    }
}

fn is_separator(character: char) -> bool {
    // Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
    character.is_whitespace() || matches!(character, ',' | ';' | '\u{FEFF}' | '\u{1A}')
}
