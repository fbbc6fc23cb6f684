//! Rust enums as tagged tuples, from one table for both directions.

use midiio_core::range::OutOfRange;
use rustler::{Binary, Encoder, Env, NifResult, Term};

use crate::fault::badarg;
use crate::{atoms, terms};

/// What was wrong with an integer that did not even fit its Rust type.
///
/// Such a field becomes its type's largest value, so that the core, which knows the true range,
/// gets to refuse it first.
#[derive(Default)]
pub struct Misfit(Option<String>);

impl Misfit {
    pub fn or<T>(self, encoded: Result<T, OutOfRange>) -> NifResult<T> {
        let encoded = encoded.map_err(badarg)?;
        self.0.map_or(Ok(encoded), |text| Err(badarg(text)))
    }
}

pub trait Field<'a>: Sized {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b>;

    fn from_term(term: Term<'a>, name: &str, misfit: &mut Misfit) -> NifResult<Self>;
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl<'a> Field<'a> for $integer {
            fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
                self.encode(env)
            }

            fn from_term(term: Term<'a>, name: &str, misfit: &mut Misfit) -> NifResult<Self> {
                let fitting = term.decode::<i64>().ok().and_then(|value| value.try_into().ok());
                Ok(fitting.unwrap_or_else(|| {
                    misfit.0 = Some(format!("the {name} must be in {}..{}", Self::MIN, Self::MAX));
                    Self::MAX
                }))
            }
        }
    )*};
}

integers!(u8, u16, u32, i32);

impl<'a> Field<'a> for bool {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
        self.encode(env)
    }

    fn from_term(term: Term<'a>, name: &str, _: &mut Misfit) -> NifResult<Self> {
        term.decode().map_err(|_| badarg(format!("{name} must be true or false")))
    }
}

impl<'a> Field<'a> for &'a [u8] {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
        terms::binary(env, self)
    }

    fn from_term(term: Term<'a>, name: &str, _: &mut Misfit) -> NifResult<Self> {
        Binary::from_term(term)
            .map(|binary| binary.as_slice())
            .map_err(|_| badarg(format!("the {name} must be a binary")))
    }
}

impl<'a, T: Field<'a>> Field<'a> for Option<T> {
    fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
        self.map_or(atoms::none().encode(env), |value| value.to_term(env))
    }

    fn from_term(term: Term<'a>, name: &str, misfit: &mut Misfit) -> NifResult<Self> {
        if atoms::none() == term { Ok(None) } else { T::from_term(term, name, misfit).map(Some) }
    }
}

/// `Variant => tag(fields)`. A variant with no fields is a bare atom.
macro_rules! tagged {
    ($type:ty { $($variant:ident => $tag:ident $(($($field:ident),+))?),+ $(,)? }) => {
        impl<'a> $crate::codec::fields::Field<'a> for $type {
            fn to_term<'b>(self, env: rustler::Env<'b>) -> rustler::Term<'b> {
                match self {$(
                    Self::$variant $({ $($field),+ })? => {
                        rustler::Encoder::encode(&($crate::atoms::$tag() $($(, $field.to_term(env))+)?), env)
                    }
                )+}
            }

            fn from_term(
                term: rustler::Term<'a>,
                name: &str,
                _misfit: &mut $crate::codec::fields::Misfit,
            ) -> rustler::NifResult<Self> {
                match $crate::codec::fields::parts(term).as_slice() {
                    $([tag $($(, $field)+)?] if $crate::atoms::$tag() == *tag => Ok(Self::$variant $({$(
                        $field: $crate::codec::fields::Field::from_term(*$field, stringify!($field), _misfit)?
                    ),+})?),)+
                    _ => Err($crate::fault::badarg(format!("not a known {name}"))),
                }
            }
        }
    };
}

pub(super) use tagged;

/// The elements of a tuple with fields, or else the term alone.
pub fn parts(term: Term<'_>) -> Vec<Term<'_>> {
    rustler::types::tuple::get_tuple(term)
        .ok()
        .filter(|parts| parts.len() > 1)
        .unwrap_or_else(|| vec![term])
}
