//! Converts Rust enums to and from tagged tuples, such as `{note_on, Channel, Note, Velocity}`.
//!
//! [`TermField`] is the conversion trait, and the [`tagged!`] macro implements it for an enum from
//! one table that serves both directions. Rustler's derived codecs are not used, because a bad term
//! must produce a `badarg` that names the field at fault.

use midiio_core::range::OutOfRange;
use rustler::{Binary, Encoder, Env, NifResult, Term};

use crate::error::badarg;
use crate::{atoms, terms};

/// Remembers that an integer field did not fit its Rust type, so that it can be reported later.
///
/// A note of 300 doesn't fit a `u8`, but the useful error is that a note is in 0..127, and only
/// `midiio_core` knows that range. So decoding replaces such a field with its type's maximum and
/// records the overflow here. The caller then encodes the value with the core, and must pass the
/// result through [`Self::check`], because the maximum may be a valid value of the field.
#[derive(Default)]
pub struct DeferredRangeError(Option<String>);

impl DeferredRangeError {
    /// Fails with the core's error if there is one, and otherwise with the recorded overflow.
    pub fn check<T>(self, encoded: Result<T, OutOfRange>) -> NifResult<T> {
        let encoded = encoded.map_err(badarg)?;
        match self.0 {
            Some(text) => Err(badarg(text)),
            None => Ok(encoded),
        }
    }
}

/// A value that converts to and from a term, either on its own or as a field of a tagged tuple.
pub trait TermField<'a>: Sized {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b>;

    /// Decodes a term. Error messages call the value `name`.
    fn from_term(term: Term<'a>, name: &str, overflow: &mut DeferredRangeError) -> NifResult<Self>;

    /// Returns whether `tag` is the tag of one of this type's variants.
    fn has_tag(_tag: Term) -> bool {
        false
    }
}

macro_rules! integer_fields {
    ($($integer:ty),*) => {$(
        impl<'a> TermField<'a> for $integer {
            fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
                self.encode(env)
            }

            #[inline]
            fn from_term(
                term: Term<'a>,
                name: &str,
                overflow: &mut DeferredRangeError,
            ) -> NifResult<Self> {
                if let Ok(wide) = term.decode::<i64>()
                    && let Ok(value) = wide.try_into()
                {
                    return Ok(value);
                }
                if !term.is_integer() {
                    return Err(not_an_integer(term, name));
                }
                overflow.0 = Some(format!("the {name} must be in {}..{}", Self::MIN, Self::MAX));
                Ok(Self::MAX)
            }
        }
    )*};
}

integer_fields!(u8, u16, u32, i32);

#[cold]
fn not_an_integer(term: Term, name: &str) -> rustler::Error {
    let hint = if term.is_float() { ", not a float; round it" } else { "" };
    badarg(format!("the {name} must be an integer{hint}"))
}

/// The error for a term that has a known tag but the wrong number of fields. It shows the right
/// form in Erlang syntax.
#[cold]
pub fn wrong_shape_error(tag: &str, fields: &[&str]) -> rustler::Error {
    // The function for an atom that is a Rust keyword ends in an underscore.
    let tag = tag.trim_end_matches('_');
    if fields.is_empty() {
        return badarg(format!("its form is the atom {tag} alone"));
    }
    let variables: Vec<_> = fields.iter().map(|field| erlang_variable(field)).collect();
    badarg(format!("its form is {{{tag}, {}}}", variables.join(", ")))
}

/// Converts `attribute_type` to `AttributeType`.
fn erlang_variable(field: &str) -> String {
    let mut variable = String::new();
    for word in field.split('_') {
        if let Some((initial, rest)) = word.split_at_checked(1) {
            variable += &initial.to_uppercase();
            variable += rest;
        }
    }
    variable
}

impl<'a> TermField<'a> for bool {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
        self.encode(env)
    }

    fn from_term(term: Term<'a>, name: &str, _: &mut DeferredRangeError) -> NifResult<Self> {
        term.decode().map_err(|_| badarg(format!("{name} must be true or false")))
    }
}

impl<'a> TermField<'a> for &'a [u8] {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
        terms::binary(env, self)
    }

    fn from_term(term: Term<'a>, name: &str, _: &mut DeferredRangeError) -> NifResult<Self> {
        Binary::from_term(term)
            .map(|binary| binary.as_slice())
            .map_err(|_| badarg(format!("the {name} must be a binary")))
    }
}

/// `None` is the atom `none`.
impl<'a, T: TermField<'a>> TermField<'a> for Option<T> {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
        match self {
            Some(value) => value.to_term(env),
            None => atoms::none().encode(env),
        }
    }

    fn from_term(term: Term<'a>, name: &str, overflow: &mut DeferredRangeError) -> NifResult<Self> {
        if atoms::none() == term { Ok(None) } else { T::from_term(term, name, overflow).map(Some) }
    }
}

/// Implements [`TermField`] for an enum, from rows of the form `Variant => tag(fields)`.
///
/// A variant becomes a tuple of its tag and its fields, or a bare atom if it has no fields. Each
/// tag must be declared in [`atoms`]. The field names appear in the error messages that users see.
macro_rules! tagged {
    ($type:ty { $($variant:ident => $tag:ident $(($($field:ident),+))?),+ $(,)? }) => {
        impl<'a> $crate::fields::TermField<'a> for $type {
            fn to_term<'b>(self, env: rustler::Env<'b>) -> rustler::Term<'b> {
                match self {$(
                    Self::$variant $({ $($field),+ })? => {
                        let tagged = ($crate::atoms::$tag() $($(, $field.to_term(env))+)?);
                        rustler::Encoder::encode(&tagged, env)
                    }
                )+}
            }

            fn has_tag(tag: rustler::Term) -> bool {
                $($crate::atoms::$tag() == tag)||+
            }

            #[inline]
            fn from_term(
                term: rustler::Term<'a>,
                name: &str,
                _overflow: &mut $crate::fields::DeferredRangeError,
            ) -> rustler::NifResult<Self> {
                use $crate::fields::{tuple_elements, wrong_shape_error};
                match &*tuple_elements(&term) {
                    $([tag $($(, $field)+)?] if $crate::atoms::$tag() == *tag => {
                        Ok(Self::$variant $({$(
                            $field: $crate::fields::TermField::from_term(
                                *$field, stringify!($field), _overflow
                            )?
                        ),+})?)
                    })+
                    $([tag, ..] if $crate::atoms::$tag() == *tag => {
                        Err(wrong_shape_error(stringify!($tag), &[$($(stringify!($field)),+)?]))
                    })+
                    _ => Err($crate::error::badarg(format!("not a known {name}"))),
                }
            }
        }
    };
}

pub(crate) use tagged;

/// One more than the size of the longest tagged tuple, so that a longer tuple matches no pattern
/// even after it has been truncated.
const MAX_TUPLE_ELEMENTS: usize = 8;

/// Returns the elements of a tuple, for matching with slice patterns.
///
/// Any other term is returned as the only element, so a bare atom matches `[tag]`. A tuple of fewer
/// than two elements is treated the same way, which keeps `{clock}` from passing as `clock`.
#[inline]
pub fn tuple_elements<'a>(term: &Term<'a>) -> TupleElements<'a> {
    let env = term.get_env();
    let mut arity = 0;
    let mut first = std::ptr::null();
    // SAFETY: the term belongs to this environment, and the VM writes only the two results.
    let is_tuple = unsafe {
        rustler::sys::enif_get_tuple(
            env.as_c_arg(),
            term.as_c_arg(),
            &raw mut arity,
            &raw mut first,
        )
    } != 0;
    let raw_elements = if is_tuple {
        // SAFETY: the VM returned an array of `arity` terms that lives as long as the environment.
        unsafe { std::slice::from_raw_parts(first, arity as usize) }
    } else {
        &[]
    };
    let mut elements = TupleElements {
        terms: [*term; MAX_TUPLE_ELEMENTS],
        len: raw_elements.len().clamp(1, MAX_TUPLE_ELEMENTS),
    };
    if raw_elements.len() > 1 {
        for (element, &raw) in elements.terms.iter_mut().zip(raw_elements) {
            // SAFETY: an element of a tuple belongs to the tuple's environment.
            *element = unsafe { Term::new(env, raw) };
        }
    }
    elements
}

/// The result of [`tuple_elements`]. It is stored inline, so sending a term allocates nothing.
pub struct TupleElements<'a> {
    terms: [Term<'a>; MAX_TUPLE_ELEMENTS],
    len: usize,
}

impl<'a> std::ops::Deref for TupleElements<'a> {
    type Target = [Term<'a>];

    fn deref(&self) -> &Self::Target {
        self.terms.get(..self.len).unwrap_or_default()
    }
}
