//! The NIFs that work on data alone. All go through one pair, which keeps large work off the
//! normal schedulers.

mod controller;
mod message;
mod song;
mod streaming;
mod sysex;
mod ump;

use rustler::schedule::consume_timeslice;
use rustler::{Binary, Encoder, Env, NifResult, NifUnitEnum, Term};

use crate::atoms;

/// The slowest job makes a term of each byte, and takes about 0.2 ms for this many.
const INLINE_BYTES: usize = 4096;
/// Finishing a SysEx copies it.
const INLINE_HELD_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, NifUnitEnum)]
enum Job {
    Check,
    CheckPackets,
    Decode,
    Encode,
    Scan,
    SplitPackets,
    DecodePacket,
    EncodePacket,
    FromBytes,
    ToBytes,
    SplitSysex8,
    NewAssembler,
    NewTranslator,
    Feed,
    Flush,
    Reset,
    Unpack,
    DecodeUniversal,
    EncodeUniversal,
    SalvageSyx,
    ParseHex,
    Join,
    FlushJoiner,
    SplitJoined,
    Chase,
    IsUndoneByRelease,
    DecodeSong,
    EncodeSong,
    Timeline,
}

/// Whether the job may take long.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Inline,
    Dirty,
}

/// Answers `large` when the job must go to `codec_large`.
#[rustler::nif]
fn codec<'a>(env: Env<'a>, job: Job, bytes: Binary<'a>, argument: Term<'a>) -> NifResult<Term<'a>> {
    if bytes.len() > INLINE_BYTES {
        return Ok(atoms::large().encode(env));
    }
    if bytes.len() > 200 {
        consume_timeslice(env, (bytes.len() / 200) as i32);
    }
    crate::mail::as_caller(env, || run(env, job, bytes.as_slice(), argument, Lane::Inline))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn codec_large<'a>(
    env: Env<'a>,
    job: Job,
    bytes: Binary<'a>,
    argument: Term<'a>,
) -> NifResult<Term<'a>> {
    run(env, job, bytes.as_slice(), argument, Lane::Dirty)
}

/// A job that encodes a term is given the term's largest binary as its bytes, to tell its size.
fn run<'a>(
    env: Env<'a>,
    job: Job,
    bytes: &'a [u8],
    argument: Term<'a>,
    lane: Lane,
) -> NifResult<Term<'a>> {
    match job {
        Job::Check => message::check(env, bytes),
        Job::CheckPackets => ump::check(bytes).map(|()| atoms::ok().encode(env)),
        Job::Decode => message::decode(env, bytes),
        Job::Encode => message::encode(argument),
        Job::Scan => message::scan(env, bytes, argument.decode()?),
        Job::SplitPackets => ump::split(env, bytes),
        Job::DecodePacket => ump::decode(env, bytes),
        Job::EncodePacket => ump::encode(argument),
        Job::FromBytes => ump::from_bytes(env, bytes, argument.decode()?),
        Job::ToBytes => ump::to_bytes(env, bytes, argument.decode()?),
        Job::SplitSysex8 => Ok(ump::sysex8(env, bytes, argument.decode()?)),
        Job::NewAssembler => streaming::new_assembler(env, argument.decode()?),
        Job::NewTranslator => Ok(streaming::new_translator(env, argument.decode()?)),
        Job::Feed => streaming::feed(argument, bytes, lane),
        Job::Flush => streaming::flush(argument, lane),
        Job::Reset => streaming::reset(argument, lane),
        Job::Unpack => streaming::unpack(env, &argument.decode()?, bytes, lane),
        Job::DecodeUniversal => Ok(sysex::decode_universal(env, bytes)),
        Job::EncodeUniversal => sysex::encode_universal(argument),
        Job::SalvageSyx => Ok(sysex::salvage(env, bytes)),
        Job::Join => controller::join(env, bytes, argument.decode()?),
        Job::FlushJoiner => controller::flush(env, argument.decode()?),
        Job::SplitJoined => controller::split(argument),
        Job::Chase => controller::chase(env, bytes, argument.decode()?),
        Job::IsUndoneByRelease => Ok(controller::is_undone_by_release(bytes).encode(env)),
        Job::DecodeSong => song::decode(env, bytes),
        // Nothing short of reading a song tells its size.
        Job::EncodeSong | Job::Timeline if lane == Lane::Inline => Ok(atoms::large().encode(env)),
        Job::EncodeSong => song::encode(argument),
        Job::Timeline => song::timeline(env, argument.decode()?),
        Job::ParseHex => sysex::parse_hex(env, bytes),
    }
}
