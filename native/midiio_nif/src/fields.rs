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

    fn has_tag(_tag: Term) -> bool {
        false
    }
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl<'a> Field<'a> for $integer {
            fn to_term<'b>(self, env: Env<'b>) -> Term<'b> {
                self.encode(env)
            }

            #[inline]
            fn from_term(term: Term<'a>, name: &str, misfit: &mut Misfit) -> NifResult<Self> {
                let fitting = term.decode::<i64>().ok().and_then(|value| value.try_into().ok());
                if fitting.is_none() && !term.is_integer() {
                    return Err(not_an_integer(term, name));
                }
                Ok(fitting.unwrap_or_else(|| {
                    misfit.0 = Some(format!("the {name} must be in {}..{}", Self::MIN, Self::MAX));
                    Self::MAX
                }))
            }
        }
    )*};
}

integers!(u8, u16, u32, i32);

#[cold]
fn not_an_integer(term: Term, name: &str) -> rustler::Error {
    let hint = if term.is_float() { ", not a float; round it" } else { "" };
    badarg(format!("the {name} must be an integer{hint}"))
}

/// Says how a term with this tag looks.
#[cold]
pub fn misshapen(tag: &str, fields: &[&str]) -> rustler::Error {
    let tag = tag.trim_end_matches('_');
    let capitalized = |word: &str| {
        word.get(..1).unwrap_or_default().to_uppercase() + word.get(1..).unwrap_or_default()
    };
    let fields: String = fields
        .iter()
        .map(|field| ", ".to_owned() + &field.split('_').map(capitalized).collect::<String>())
        .collect();
    badarg(if fields.is_empty() {
        format!("its form is the atom {tag} alone")
    } else {
        format!("its form is {{{tag}{fields}}}")
    })
}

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
        impl<'a> $crate::fields::Field<'a> for $type {
            fn to_term<'b>(self, env: rustler::Env<'b>) -> rustler::Term<'b> {
                match self {$(
                    Self::$variant $({ $($field),+ })? => {
                        rustler::Encoder::encode(&($crate::atoms::$tag() $($(, $field.to_term(env))+)?), env)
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
                _misfit: &mut $crate::fields::Misfit,
            ) -> rustler::NifResult<Self> {
                match &*$crate::fields::parts(&term) {
                    $([tag $($(, $field)+)?] if $crate::atoms::$tag() == *tag => Ok(Self::$variant $({$(
                        $field: $crate::fields::Field::from_term(*$field, stringify!($field), _misfit)?
                    ),+})?),)+
                    $([tag, ..] if $crate::atoms::$tag() == *tag => {
                        Err($crate::fields::misshapen(stringify!($tag), &[$($(stringify!($field)),+)?]))
                    })+
                    _ => Err($crate::fault::badarg(format!("not a known {name}"))),
                }
            }
        }
    };
}

pub(crate) use tagged;

/// The elements of a tuple with fields, or else the term alone.
#[inline]
pub fn parts<'a>(term: &Term<'a>) -> Parts<'a> {
    let (env, mut len, mut elements) = (term.get_env(), 0, std::ptr::null());
    // SAFETY: the VM only writes the two results. The elements live as long as the environment.
    let elements = unsafe {
        match rustler::sys::enif_get_tuple(
            env.as_c_arg(),
            term.as_c_arg(),
            &raw mut len,
            &raw mut elements,
        ) {
            0 => &[],
            _ => std::slice::from_raw_parts(elements, len as usize),
        }
    };
    let mut parts = Parts { terms: [*term; 8], len: elements.len().clamp(1, 8) };
    if elements.len() > 1 {
        for (part, &element) in parts.terms.iter_mut().zip(elements) {
            // SAFETY: each is a term of this environment.
            *part = unsafe { Term::new(env, element) };
        }
    }
    parts
}

/// Room for one more than the longest of our tuples, without an allocation.
pub struct Parts<'a> {
    terms: [Term<'a>; 8],
    len: usize,
}

impl<'a> std::ops::Deref for Parts<'a> {
    type Target = [Term<'a>];

    fn deref(&self) -> &Self::Target {
        self.terms.get(..self.len).unwrap_or_default()
    }
}
