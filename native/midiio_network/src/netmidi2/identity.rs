//! The name and product instance id by which peers know an endpoint.

use super::command::Names;

const MAX_NAME_LEN: usize = 98;
const MAX_PRODUCT_ID_LEN: usize = 42;
/// Stands in for an empty text, because Windows refuses a peer that leaves out either.
const FALLBACK: &str = "midiio";

/// What an endpoint calls itself, in invitations and in its answers to discovery.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub name: String,
    /// Tells apart devices that have the same name.
    pub product_id: String,
}

impl Identity {
    /// Cuts the name to 98 bytes, and the product id to 42 printable ASCII characters, with `_` in
    /// place of any other. An empty text becomes "midiio".
    pub fn new(name: &str, product_id: &str) -> Self {
        // A zero byte ends a text on the wire.
        let mut name = name.replace('\0', "");
        name.truncate(name.floor_char_boundary(MAX_NAME_LEN));
        let printable = |character| if matches!(character, ' '..='~') { character } else { '_' };
        let product_id = product_id.chars().take(MAX_PRODUCT_ID_LEN).map(printable).collect();
        let or_fallback = |text: String| if text.is_empty() { FALLBACK.to_owned() } else { text };
        Self { name: or_fallback(name), product_id: or_fallback(product_id) }
    }

    /// Applies the limits again, since the fields are public.
    pub(super) fn within_limits(&self) -> Self {
        Self::new(&self.name, &self.product_id)
    }

    pub(super) fn names(&self) -> Names<'_> {
        Names { name: self.name.as_bytes(), product_id: self.product_id.as_bytes() }
    }
}
