//! Byte strings inside collections.

use std::cmp::Ordering;
use std::ops::Deref;
use std::sync::Arc;

const SHORT_BYTES_MAX: usize = 22;

/// Memory that a value owns beyond its own size. It must take constant time.
pub trait HeapSize {
    fn heap_bytes(&self) -> usize {
        0
    }
}

impl HeapSize for () {}
impl HeapSize for i64 {}
impl HeapSize for f64 {}

#[derive(Clone, Copy)]
pub struct Short {
    len: u8,
    bytes: [u8; SHORT_BYTES_MAX],
}

impl Short {
    #[inline]
    fn new(text: &[u8]) -> Self {
        let mut bytes = [0; SHORT_BYTES_MAX];
        bytes[..text.len()].copy_from_slice(text);
        Self { len: text.len() as u8, bytes }
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

/// An owned string that is cheap to clone: in place if it is short, and else shared.
#[derive(Clone)]
pub enum Blob {
    Short(Short),
    Long(Arc<[u8]>),
}

impl From<&[u8]> for Blob {
    #[inline]
    fn from(text: &[u8]) -> Self {
        if text.len() <= SHORT_BYTES_MAX { Self::Short(Short::new(text)) } else { Self::Long(text.into()) }
    }
}

impl From<Element<'_>> for Blob {
    fn from(element: Element) -> Self {
        element[..].into()
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(short) => short.bytes(),
            Self::Long(long) => long,
        }
    }
}

impl HeapSize for Blob {
    #[inline]
    fn heap_bytes(&self) -> usize {
        const COUNTS_AND_ROUNDING: usize = 24;
        if let Self::Long(long) = self { long.len() + COUNTS_AND_ROUNDING } else { 0 }
    }
}

impl std::borrow::Borrow<[u8]> for Blob {
    fn borrow(&self) -> &[u8] {
        self
    }
}

/// A string as a collection yields it. One that is stored as a number has no bytes to borrow.
#[derive(Clone, Copy)]
pub enum Element<'a> {
    Borrowed(&'a [u8]),
    Digits(Short),
}

impl From<i64> for Element<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        Self::Digits(Short::new(itoa::Buffer::new().format(number).as_bytes()))
    }
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(text: &'a [u8]) -> Self {
        Self::Borrowed(text)
    }
}

impl<'a> From<&'a Blob> for Element<'a> {
    #[inline]
    fn from(blob: &'a Blob) -> Self {
        Self::Borrowed(blob)
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(text) => text,
            Self::Digits(digits) => digits.bytes(),
        }
    }
}

macro_rules! act_as_bytes {
    ($($string:ty),*) => {$(
        impl AsRef<[u8]> for $string {
            #[inline]
            fn as_ref(&self) -> &[u8] {
                self
            }
        }

        impl PartialEq for $string {
            #[inline]
            fn eq(&self, other: &Self) -> bool {
                self[..] == other[..]
            }
        }

        impl Eq for $string {}

        impl PartialOrd for $string {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl Ord for $string {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                self[..].cmp(other)
            }
        }

        impl std::hash::Hash for $string {
            fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
                self[..].hash(hasher);
            }
        }
    )*};
}

act_as_bytes!(Blob, Element<'_>);
