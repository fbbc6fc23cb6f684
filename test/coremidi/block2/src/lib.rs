//! As much of the `block2` crate as the `coremidi` crate uses: closures that C code can keep and
//! call. The stand-in for CoreMIDI declares the same layout in `standin.h`.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

type Closure = Box<dyn Fn(*const c_void)>;

#[repr(C)]
pub struct Block {
    call: unsafe extern "C" fn(*const Closure, *const c_void),
    retain: unsafe extern "C" fn(*const Closure),
    release: unsafe extern "C" fn(*const Closure),
    /// From [`Arc::into_raw`]. The three functions must be given this pointer, by a caller that
    /// holds a reference to it.
    data: *const Closure,
}

unsafe extern "C" fn call(data: *const Closure, argument: *const c_void) {
    // SAFETY: the caller's reference keeps the closure alive.
    unsafe { (*data)(argument) }
}

unsafe extern "C" fn retain(data: *const Closure) {
    // SAFETY: the pointer is from an `Arc` that the caller's reference keeps alive.
    unsafe { Arc::increment_strong_count(data) }
}

unsafe extern "C" fn release(data: *const Closure) {
    // SAFETY: the caller gives up its reference.
    unsafe { Arc::decrement_strong_count(data) }
}

/// A closure with the signature `F`.
pub trait IntoClosure<F: ?Sized> {
    fn into_closure(self) -> Closure;
}

impl<T: Fn(*const c_void) + 'static> IntoClosure<dyn Fn(*const c_void)> for T {
    fn into_closure(self) -> Closure {
        Box::new(self)
    }
}

/// The second argument is a connection's context, which midiio doesn't set.
impl<T> IntoClosure<dyn Fn(*const c_void, *mut c_void)> for T
where
    T: Fn(*const c_void, *mut c_void) + 'static,
{
    fn into_closure(self) -> Closure {
        Box::new(move |argument| self(argument, std::ptr::null_mut()))
    }
}

pub struct RcBlock<F: ?Sized>(Block, PhantomData<F>);

impl<F: ?Sized> RcBlock<F> {
    #[allow(clippy::arc_with_non_send_sync, reason = "the count is changed from C's threads")]
    pub fn new(closure: impl IntoClosure<F>) -> Self {
        let data = Arc::into_raw(Arc::new(closure.into_closure()));
        Self(Block { call, retain, release, data }, PhantomData)
    }
}

impl<F: ?Sized> Deref for RcBlock<F> {
    type Target = Block;

    fn deref(&self) -> &Block {
        &self.0
    }
}

impl<F: ?Sized> Drop for RcBlock<F> {
    fn drop(&mut self) {
        // SAFETY: this is the reference that `new` made.
        unsafe { release(self.0.data) }
    }
}
