//! Terms, resources and monitors. `src/midiio_nif.erl` holds the matching stubs.

mod atoms;
mod clock;
mod codec;
mod fault;
mod fields;
mod mail;
mod message;
mod pin;
mod ports;
mod terms;

rustler::init!("midiio_nif");
