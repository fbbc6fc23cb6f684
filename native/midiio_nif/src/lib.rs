//! Terms, resources and monitors. `src/midiio_nif.erl` holds the matching stubs.

mod atoms;
mod clock;
mod codec;
mod fault;
mod mail;
mod pin;
mod ports;
mod terms;

rustler::init!("midiio_nif");
