//! A key, its value and its deadline in one allocation.
//!
//! ```text
//! header | deadline, if any | `Bytes`, if the value is large | key | value, if it is small
//! ```
#![allow(unsafe_code)]

use crate::resp::READ_BYTES_MAX;
use crate::runtime::memory;
use bytes::{Bytes, BytesMut};
use std::alloc::{self, Layout};
use std::ptr::NonNull;

/// Milliseconds since the Unix epoch.
pub type UnixMillis = i64;

/// A longer value gets an allocation of its own, where it can grow and be shared.
const INLINE_BYTES_MAX: usize = 2048;
/// The allocator rounds sizes up at least this much, so the slack is free room for overwrites.
const SIZE_STEP: usize = 16;
/// Freeing more than this can mean a system call.
const FREE_IN_PLACE_BYTES_MAX: usize = 1 << 20;

/// A string value, and the shared buffer that it lies in, if a reference may stand in for a copy.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub bytes: &'a [u8],
    pub owner: Option<&'a Bytes>,
}

impl<'a> Value<'a> {
    /// A value that lies in a connection's `input`. It is shared only if it is so large that the
    /// buffer was grown for it, and so keeps little else alive.
    #[inline]
    pub fn received(bytes: &'a [u8], input: &'a Bytes) -> Self {
        let fills_input = bytes.len() >= READ_BYTES_MAX && bytes.len() >= input.len() / 4 * 3;
        Self { bytes, owner: fills_input.then_some(input) }
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self { bytes, owner: None }
    }
}

impl<'a> From<&'a Bytes> for Value<'a> {
    fn from(owner: &'a Bytes) -> Self {
        Self { bytes: owner, owner: Some(owner) }
    }
}

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Header {
    key_len: u32,
    inline_len: u16,
    has_deadline: bool,
    is_large: bool,
}

const DEADLINE_AT: usize = size_of::<Header>();

impl Header {
    #[inline]
    fn describing(key_len: usize, value_len: usize, has_deadline: bool) -> Self {
        let is_large = value_len > INLINE_BYTES_MAX;
        let key_len = key_len.try_into().expect("requests are shorter than 4 GiB");
        Self { key_len, inline_len: if is_large { 0 } else { value_len as u16 }, has_deadline, is_large }
    }

    #[inline]
    fn large_at(self) -> usize {
        DEADLINE_AT + usize::from(self.has_deadline) * size_of::<UnixMillis>()
    }

    #[inline]
    fn key_at(self) -> usize {
        self.large_at() + usize::from(self.is_large) * size_of::<Bytes>()
    }

    #[inline]
    fn inline_at(self) -> usize {
        self.key_at() + self.key_len as usize
    }

    #[inline]
    fn size(self) -> usize {
        (self.inline_at() + usize::from(self.inline_len)).next_multiple_of(SIZE_STEP)
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.size(), align_of::<Header>()).expect("an entry is under 5 GiB")
    }
}

const _: () = assert!(align_of::<Bytes>() <= align_of::<Header>() && size_of::<Header>() == 8);

/// Owns an allocation of `header.layout()`, with every part that the header names initialised.
pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns plain bytes and at most one `Bytes`, as a `Box` would.
unsafe impl Send for Entry {}

impl Entry {
    #[inline]
    pub fn new(key: &[u8], value: Value, deadline: Option<UnixMillis>) -> Self {
        let header = Header::describing(key.len(), value.bytes.len(), deadline.is_some());
        let large = header.is_large.then(|| match value.owner {
            Some(owner) => owner.slice_ref(value.bytes),
            None => Bytes::copy_from_slice(value.bytes),
        });
        // SAFETY: the layout is not empty, and each write goes to the place and has the length that
        // the header gives it. The header's alignment suits the deadline and the `Bytes`.
        unsafe {
            let start = NonNull::new(alloc::alloc(header.layout()))
                .unwrap_or_else(|| alloc::handle_alloc_error(header.layout()));
            start.cast().write(header);
            if let Some(deadline) = deadline {
                start.add(DEADLINE_AT).cast().write(deadline);
            }
            start.add(header.key_at()).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            match large {
                Some(large) => start.add(header.large_at()).cast().write(large),
                None => (start.add(header.inline_at()).as_ptr())
                    .copy_from_nonoverlapping(value.bytes.as_ptr(), value.bytes.len()),
            }
            Self(start.cast())
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the key is where the header says.
        unsafe { std::slice::from_raw_parts(self.at(header.key_at()), header.key_len as usize) }
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        let header = self.header();
        // SAFETY: the header says which of the two forms is there, and where.
        unsafe {
            match header.is_large {
                true => Value::from(&*self.at::<Bytes>(header.large_at())),
                false => std::slice::from_raw_parts(self.at::<u8>(header.inline_at()), header.inline_len.into()).into(),
            }
        }
    }

    #[inline]
    pub fn deadline(&self) -> Option<UnixMillis> {
        // SAFETY: read only if the header says that it is there.
        self.header().has_deadline.then(|| unsafe { self.at::<UnixMillis>(DEADLINE_AT).read() })
    }

    #[inline]
    pub fn memory_bytes(&self) -> usize {
        let header = self.header();
        header.size() + if header.is_large { self.value().bytes.len() } else { 0 }
    }

    /// Replaces the value and the deadline, in place if they fit.
    #[inline]
    pub fn overwrite(&mut self, value: Value, deadline: Option<UnixMillis>) {
        let old = self.header();
        let new = Header::describing(old.key_len as usize, value.bytes.len(), deadline.is_some());
        if old.is_large || new.is_large || old.has_deadline != new.has_deadline || old.size() != new.size() {
            return std::mem::replace(self, Self::new(self.key(), value, deadline)).free();
        }
        // SAFETY: the layout and the key's place are unchanged, and neither value is a `Bytes`.
        // `value` cannot borrow from `self`, which is borrowed mutably.
        unsafe {
            self.0.write(new);
            self.at::<u8>(new.inline_at()).copy_from_nonoverlapping(value.bytes.as_ptr(), value.bytes.len());
        }
        if deadline.is_some() {
            self.set_deadline(deadline);
        }
    }

    pub fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        match (self.header().has_deadline, deadline) {
            // SAFETY: the header says that there is a deadline.
            (true, Some(deadline)) => unsafe { self.at::<UnixMillis>(DEADLINE_AT).write(deadline) },
            (false, None) => {}
            _ => *self = Self::new(self.key(), self.value(), deadline),
        }
    }

    /// Writes `patch` at `offset`, and fills any gap before it with zeros.
    pub fn patch(&mut self, offset: usize, patch: &[u8]) {
        let header = self.header();
        let edit = |mut value: BytesMut| {
            value.resize(value.len().max(offset + patch.len()), 0);
            value[offset..offset + patch.len()].copy_from_slice(patch);
            value.freeze()
        };
        if header.is_large {
            // SAFETY: the header says that a `Bytes` is there, and `self` is borrowed mutably.
            let large = unsafe { &mut *self.at::<Bytes>(header.large_at()) };
            // This copies only while a reply, the backlog or a snapshot still shares the bytes.
            *large = edit(std::mem::take(large).into());
        } else {
            let edited = edit(self.value().bytes.into());
            self.overwrite(Value::from(&edited), self.deadline());
        }
    }

    /// Drops the entry, off this thread if its value is large.
    #[inline]
    pub fn free(self) {
        if self.header().is_large && self.value().bytes.len() > FREE_IN_PLACE_BYTES_MAX {
            memory::discard(self);
        }
    }

    /// Asks for the first two cache lines, which hold the whole of a typical entry.
    #[inline]
    pub fn prefetch(&self) {
        memory::prefetch(self.0.as_ptr());
        memory::prefetch(self.0.as_ptr().wrapping_byte_add(64));
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the allocation begins with its header.
        unsafe { self.0.read() }
    }

    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let header = self.header();
        // SAFETY: the `Bytes` is there if the header says so, and the header gives the layout that
        // the allocation was made with.
        unsafe {
            if header.is_large {
                self.at::<Bytes>(header.large_at()).drop_in_place();
            }
            alloc::dealloc(self.0.as_ptr().cast(), header.layout());
        }
    }
}
