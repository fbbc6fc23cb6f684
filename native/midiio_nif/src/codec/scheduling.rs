//! Chooses the scheduler on which a codec NIF runs.
//!
//! A NIF must not hold a normal scheduler for long, but moving to a dirty scheduler costs far more
//! than converting a short message. So every codec NIF starts on the caller's scheduler, and
//! reschedules itself on a dirty CPU scheduler (with `enif_schedule_nif`) if its input is large or
//! if it answers [`Attempt::NeedsDirtyScheduler`]. The Erlang caller sees one ordinary call.
//!
//! A *converter* is a codec that keeps its state behind a lock between calls: an assembler, a
//! translator or an output's unpacker.
//!
//! Rustler exposes rescheduling only through `codegen_runtime`, the support module of its macros.
//! Check this file when upgrading Rustler.

use std::ffi::{CString, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use parking_lot::{Mutex, MutexGuard};
use rustler::codegen_runtime::{NifReturnable, NifReturned, handle_nif_result};
use rustler::schedule::{SchedulerFlags, consume_timeslice};
use rustler::sys::{ERL_NIF_THR_NORMAL_SCHEDULER, ErlNifEnv, ErlNifTerm, enif_thread_type};
use rustler::{Binary, Env, NifResult, Term};

/// The largest input that is converted on a normal scheduler. The slowest operation makes a term
/// of each byte, and takes about 0.2 ms for this many.
const MAX_INLINE_BYTES: usize = 4096;
/// The most unfinished SysEx that a converter may hold and still run on a normal scheduler. The
/// limit exists because finishing a SysEx copies it.
const MAX_INLINE_HELD_BYTES: usize = 256 << 10;
/// The caller is charged one percent of its time slice for each this many bytes of input.
const BYTES_PER_TIMESLICE_PERCENT: usize = 200;

/// Defines a NIF for each row of the form `name(arguments) => function, size_function;`.
///
/// The function takes the environment and the decoded arguments. It returns a `NifResult` of
/// either a `Term` or an [`Attempt`]. The size function takes the first argument, undecoded, and
/// returns the size of the input in bytes.
macro_rules! codec_nifs {
    ($($name:ident($first:ident $(, $rest:ident)*) => $function:path, $size:path;)+) => {$(
        #[rustler::nif]
        fn $name<'a>(
            env: rustler::Env<'a>,
            $first: rustler::Term<'a>,
            $($rest: rustler::Term<'a>,)*
        ) -> rustler::NifResult<scheduling::CodecReturn> {
            use rustler::sys::{ErlNifEnv, ErlNifTerm};

            const ARITY: usize = [stringify!($first), $(stringify!($rest)),*].len();

            fn call<'a>(
                env: rustler::Env<'a>,
                [$first, $($rest),*]: [rustler::Term<'a>; ARITY],
            ) -> rustler::NifResult<scheduling::Attempt<'a>> {
                $function(env, $first.decode()?, $($rest.decode()?),*).map(Into::into)
            }

            unsafe extern "C" fn dirty(
                env: *mut ErlNifEnv,
                _argc: std::ffi::c_int,
                argv: *const ErlNifTerm,
            ) -> ErlNifTerm {
                // SAFETY: only the VM calls this function, with the arguments that `run` gave it.
                // Both `run` and `run_dirty` take the number of arguments from the type of `call`.
                unsafe { scheduling::run_dirty(env, argv, call) }
            }

            let arguments = [$first, $($rest),*];
            let size = $size($first);
            // SAFETY: `dirty` reads the arguments of `call`, and the result is returned right here.
            unsafe { scheduling::run(env, arguments, size, call, (stringify!($name), dirty)) }
        }
    )+};
}

pub(super) use codec_nifs;

/// The result of an operation that may decline to run on a normal scheduler.
pub enum Attempt<'a> {
    Done(Term<'a>),
    /// The operation has changed nothing, and must be called again on a dirty scheduler.
    NeedsDirtyScheduler,
}

impl<'a> From<Term<'a>> for Attempt<'a> {
    fn from(term: Term<'a>) -> Self {
        Self::Done(term)
    }
}

/// What a codec NIF returns to Rustler: a term, or a request to be rescheduled.
pub struct CodecReturn(NifReturned);

// SAFETY: only `run` makes this value, and only `codec_nifs!` calls `run`. The macro passes the
// current call's environment and terms, and returns the value from that same call.
unsafe impl NifReturnable for CodecReturn {
    unsafe fn into_returned(self, _: Env) -> NifReturned {
        self.0
    }
}

type RawNif = unsafe extern "C" fn(*mut ErlNifEnv, c_int, *const ErlNifTerm) -> ErlNifTerm;

/// Runs `operation` on the caller's scheduler if it can, and otherwise schedules `dirty` under
/// the NIF's `name`.
///
/// # Safety
///
/// `dirty` must read exactly `ARITY` arguments, and the result must be returned from the NIF call
/// that `env` belongs to.
#[inline]
pub unsafe fn run<'a, const ARITY: usize>(
    env: Env<'a>,
    arguments: [Term<'a>; ARITY],
    input_size: usize,
    operation: impl FnOnce(Env<'a>, [Term<'a>; ARITY]) -> NifResult<Attempt<'a>>,
    (name, dirty): (&str, RawNif),
) -> NifResult<CodecReturn> {
    if input_size <= MAX_INLINE_BYTES {
        if input_size > BYTES_PER_TIMESLICE_PERCENT {
            consume_timeslice(env, (input_size / BYTES_PER_TIMESLICE_PERCENT) as i32);
        }
        if let Attempt::Done(term) = crate::mail::as_caller(env, || operation(env, arguments))? {
            return Ok(CodecReturn(NifReturned::Term(term.as_c_arg())));
        }
    }
    Ok(CodecReturn(NifReturned::Reschedule {
        fun_name: CString::new(name).unwrap_or_default(),
        flags: SchedulerFlags::DirtyCpu,
        fun: dirty,
        args: arguments.iter().map(Term::as_c_arg).collect(),
    }))
}

/// Runs a rescheduled operation. Errors and panics reach the caller as from any Rustler NIF.
///
/// # Safety
///
/// `env` must be the environment of the current NIF call, and `argv` must point to `ARITY` of its
/// terms.
pub unsafe fn run_dirty<const ARITY: usize>(
    env: *mut ErlNifEnv,
    argv: *const ErlNifTerm,
    operation: impl for<'a> FnOnce(Env<'a>, [Term<'a>; ARITY]) -> NifResult<Attempt<'a>>,
) -> ErlNifTerm {
    let lifetime = ();
    // SAFETY: the environment is valid for this call, and `lifetime` keeps it from escaping.
    let env = unsafe { Env::new(&lifetime, env) };
    // SAFETY: the caller guarantees `ARITY` terms of this environment.
    let arguments = std::array::from_fn(|index| unsafe { Term::new(env, *argv.add(index)) });
    let result = catch_unwind(AssertUnwindSafe(|| match operation(env, arguments)? {
        Attempt::Done(term) => Ok(term),
        Attempt::NeedsDirtyScheduler => unreachable!("already on a dirty scheduler"),
    }));
    // SAFETY: the result belongs to this environment, and goes straight back to the VM.
    unsafe { handle_nif_result(result, env).apply(env) }
}

/// Locks the state of a converter. On a normal scheduler it returns `None` instead of waiting for
/// the lock, and also if the converter holds too much SysEx to copy there.
pub fn lock_converter<T>(
    converter: &Mutex<T>,
    held_bytes: impl Fn(&T) -> usize,
) -> Option<MutexGuard<'_, T>> {
    // SAFETY: the function takes no arguments, and may be called on any thread.
    if unsafe { enif_thread_type() } == ERL_NIF_THR_NORMAL_SCHEDULER {
        converter.try_lock().filter(|guard| held_bytes(guard) <= MAX_INLINE_HELD_BYTES)
    } else {
        Some(converter.lock())
    }
}

/// The input size of an operation on a binary. Any other term counts as empty, because the
/// operation rejects it at once.
pub fn binary_size(term: Term) -> usize {
    Binary::from_term(term).map_or(0, |binary| binary.len())
}

/// The input size of an operation whose work does not grow with its arguments.
pub const fn fixed_size(_: Term) -> usize {
    0
}
