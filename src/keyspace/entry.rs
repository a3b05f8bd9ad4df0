//! A key, its value and its deadline in one allocation.
//!
//! ```text
//! header | deadline, if any | handle, if the value is elsewhere | key | value, if it is inline
//! ```
#![allow(unsafe_code)]

use super::values::{Kind, Object};
use super::{HeapSize, Usage};
use crate::resp::READ_BYTES_MAX;
use crate::runtime::memory;
use bytes::{Bytes, BytesMut};
use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::NonNull;

/// Milliseconds since the Unix epoch.
pub type UnixMillis = i64;

/// A longer string gets an allocation of its own, where it can grow and be shared.
const INLINE_STRING_BYTES_MAX: usize = 2048;
const INLINE_LEN_BITS: u32 = 14;
const INLINE_BYTES_MAX: usize = (1 << INLINE_LEN_BITS) - 1;
const INLINE_KEY_BYTES_MAX: usize = (u32::MAX >> INLINE_LEN_BITS) as usize;
/// Freeing more than this can mean a system call, or thousands of small frees.
const FREE_IN_PLACE_BYTES_MAX: usize = 256 * 1024;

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
        let fills_input = bytes.len() >= READ_BYTES_MAX
            && bytes.len() >= input.len() / 4 * 3
            && input.as_ptr_range().contains(&bytes.as_ptr());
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

const KIND_MASK: u8 = 0b111;
const HAS_DEADLINE: u8 = 1 << 3;
/// The handle is a `Bytes`.
const IS_SHARED: u8 = 1 << 4;
/// The handle is a `Box<Object>`.
const IS_OBJECT: u8 = 1 << 5;
const HAS_FIELD_DEADLINES: u8 = 1 << 6;

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Header {
    /// The key's length; above the value's, if that is inline.
    lens: u32,
    usage: Usage,
    flags: u8,
}

const DEADLINE_AT: usize = size_of::<Header>();
const _: () = assert!(align_of::<Bytes>() <= align_of::<Header>() && size_of::<Header>() == 8);

impl Header {
    /// As one word. Stored by its fields, it could not be read back until it had reached the cache.
    ///
    /// # Safety
    /// `place` may be written.
    #[inline(always)]
    unsafe fn store(self, place: NonNull<Self>) {
        // SAFETY: the caller's promise; and a header has a word's size and alignment, and no padding.
        unsafe { place.cast().write_volatile(std::mem::transmute::<Self, u64>(self)) }
    }

    #[inline]
    fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    #[inline]
    fn is_inline(self) -> bool {
        !self.has(IS_SHARED | IS_OBJECT)
    }

    #[inline]
    fn key_len(self) -> usize {
        (if self.is_inline() { self.lens >> INLINE_LEN_BITS } else { self.lens }) as usize
    }

    #[inline]
    fn inline_len(self) -> usize {
        if self.is_inline() { self.lens as usize & INLINE_BYTES_MAX } else { 0 }
    }

    #[inline]
    fn with_inline_len(self, len: usize) -> Self {
        assert!(self.is_inline() && len <= INLINE_BYTES_MAX);
        Self { lens: self.lens & !(INLINE_BYTES_MAX as u32) | len as u32, ..self }
    }

    #[inline]
    fn handle_at(self) -> usize {
        DEADLINE_AT + usize::from(self.has(HAS_DEADLINE)) * size_of::<UnixMillis>()
    }

    #[inline]
    fn key_at(self) -> usize {
        self.handle_at()
            + usize::from(self.has(IS_SHARED)) * size_of::<Bytes>()
            + usize::from(self.has(IS_OBJECT)) * size_of::<Box<Object>>()
    }

    #[inline]
    fn inline_at(self) -> usize {
        self.key_at() + self.key_len()
    }

    /// Rounded up as the allocator would, to four sizes a doubling. The slack is room to grow in.
    #[inline]
    fn size(self) -> usize {
        let exact = self.inline_at() + self.inline_len();
        let step = 1 << (exact.max(64).ilog2() - 2);
        (exact + step - 1) & !(step - 1)
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.size(), align_of::<Header>()).expect("an entry is under 5 GiB")
    }
}

enum Body<'a> {
    Inline(&'a [u8]),
    Shared(Bytes),
    Object(Box<Object>),
}

impl<'a> Body<'a> {
    #[inline]
    fn string(key: &[u8], Value { bytes, owner }: Value<'a>) -> Self {
        match owner {
            _ if bytes.len() <= INLINE_STRING_BYTES_MAX && key.len() <= INLINE_KEY_BYTES_MAX => Self::Inline(bytes),
            Some(owner) => Self::Shared(owner.slice_ref(bytes)),
            None => Self::Shared(Bytes::copy_from_slice(bytes)),
        }
    }

    fn packed(key: &[u8], bytes: &'a [u8]) -> Self {
        if key.len() <= INLINE_KEY_BYTES_MAX { Self::Inline(bytes) } else { Self::Shared(bytes.to_vec().into()) }
    }
}

/// Owns an allocation of `header.layout()`, with every part that the header names initialised.
pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns plain bytes and at most one handle, which is `Send`, as a `Box` would.
unsafe impl Send for Entry {}
const _: fn(Object) -> Box<dyn Send> = |object| Box::new(object);

impl Entry {
    /// The most that a packed collection can hold.
    pub(super) const PACKED_BYTES_MAX: usize = INLINE_BYTES_MAX;

    #[inline]
    pub fn new(key: &[u8], value: Value, deadline: Option<UnixMillis>) -> Self {
        Self::assemble(key, Kind::String as u8, Body::string(key, value), deadline, Usage::default())
    }

    #[inline]
    pub fn empty(key: &[u8], kind: Kind) -> Self {
        let body = match kind {
            Kind::Stream => Body::Object(Box::new(Object::Stream(Default::default()))),
            _ => Body::packed(key, &[]),
        };
        Self::assemble(key, kind as u8, body, None, Usage::default())
    }

    /// The same value, deadline and usage under any key. A large value is shared, not copied.
    pub fn copy_as(&self, key: &[u8]) -> Self {
        let body = match self.object() {
            Some(object) => Body::Object(Box::new(object.clone())),
            None => self.plain_body(key),
        };
        Self::assemble(key, self.type_flags(), body, self.deadline(), self.usage())
    }

    /// `type_flags` is the kind, and whether fields have deadlines.
    #[inline(always)]
    fn assemble(key: &[u8], type_flags: u8, body: Body, deadline: Option<UnixMillis>, usage: Usage) -> Self {
        let key_len = u32::try_from(key.len()).expect("requests are shorter than 4 GiB");
        let (lens, form) = match &body {
            Body::Inline(bytes) => {
                assert!(key.len() <= INLINE_KEY_BYTES_MAX && bytes.len() <= INLINE_BYTES_MAX);
                (key_len << INLINE_LEN_BITS | bytes.len() as u32, 0)
            }
            Body::Shared(_) => (key_len, IS_SHARED),
            Body::Object(_) => (key_len, IS_OBJECT),
        };
        let flags = type_flags & (KIND_MASK | HAS_FIELD_DEADLINES) | form | deadline.map_or(0, |_| HAS_DEADLINE);
        let header = Header { lens, usage, flags };
        // SAFETY: the layout is not empty, and each write goes to the place and has the length that
        // the header gives it. The header's alignment suits the deadline and the handle.
        unsafe {
            let start = NonNull::new(alloc::alloc(header.layout()))
                .unwrap_or_else(|| alloc::handle_alloc_error(header.layout()));
            header.store(start.cast());
            if let Some(deadline) = deadline {
                start.add(DEADLINE_AT).cast().write(deadline);
            }
            start.add(header.key_at()).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            match body {
                Body::Inline(bytes) => {
                    start.add(header.inline_at()).as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
                }
                Body::Shared(bytes) => start.add(header.handle_at()).cast().write(bytes),
                Body::Object(object) => start.add(header.handle_at()).cast().write(object),
            }
            Self(start.cast())
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the key is where the header says.
        unsafe { std::slice::from_raw_parts(self.at(header.key_at()), header.key_len()) }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        Kind::from_code(self.header().flags & KIND_MASK)
    }

    /// A string, or a packed collection's bytes. An object has none.
    #[inline]
    pub fn value(&self) -> Value<'_> {
        let header = self.header();
        // SAFETY: the header says which of the forms is there, and where.
        unsafe {
            match header.has(IS_SHARED) {
                true => Value::from(&*self.at::<Bytes>(header.handle_at())),
                false => std::slice::from_raw_parts(self.at::<u8>(header.inline_at()), header.inline_len()).into(),
            }
        }
    }

    #[inline]
    pub fn object(&self) -> Option<&Object> {
        let header = self.header();
        // SAFETY: read only if the header says that it is there.
        header.has(IS_OBJECT).then(|| unsafe { &**self.at::<Box<Object>>(header.handle_at()) })
    }

    #[inline]
    pub(super) fn object_mut(&mut self) -> Option<&mut Object> {
        let header = self.header();
        // SAFETY: as in `object`, and `self` is borrowed mutably.
        header.has(IS_OBJECT).then(|| unsafe { &mut **self.at::<Box<Object>>(header.handle_at()) })
    }

    #[inline]
    pub fn deadline(&self) -> Option<UnixMillis> {
        // SAFETY: read only if the header says that it is there.
        self.header().has(HAS_DEADLINE).then(|| unsafe { self.at::<UnixMillis>(DEADLINE_AT).read() })
    }

    #[inline]
    pub fn has_field_deadlines(&self) -> bool {
        self.header().has(HAS_FIELD_DEADLINES)
    }

    pub(super) fn set_has_field_deadlines(&mut self, has_any: bool) {
        let flags = self.header().flags & !HAS_FIELD_DEADLINES | if has_any { HAS_FIELD_DEADLINES } else { 0 };
        // SAFETY: the flag has no part in the layout.
        unsafe { (*self.0.as_ptr()).flags = flags }
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        self.header().usage
    }

    /// A read changes it too, so it acts as a `Cell`.
    #[inline]
    pub fn set_usage(&self, usage: Usage) {
        // SAFETY: no reference ever covers the header, and an entry is not `Sync`.
        unsafe { Header { usage, ..self.header() }.store(self.0) }
    }

    #[inline]
    pub fn memory_bytes(&self) -> usize {
        let header = self.header();
        header.size() + if header.is_inline() { 0 } else { self.outside_bytes() }
    }

    fn outside_bytes(&self) -> usize {
        self.object().map_or_else(|| self.value().bytes.len(), |object| size_of::<Object>() + object.heap_bytes())
    }

    /// Makes it a string with this value and deadline, in place if they fit.
    #[inline]
    pub fn overwrite(&mut self, value: Value, deadline: Option<UnixMillis>) {
        if self.header().has(HAS_DEADLINE) == deadline.is_some() && self.overwrite_in_place(value.bytes) {
            return self.set_deadline(deadline);
        }
        let new =
            Self::assemble(self.key(), Kind::String as u8, Body::string(self.key(), value), deadline, self.usage());
        std::mem::replace(self, new).free();
    }

    /// Does nothing, and returns false, unless it is an inline string that would keep its size.
    #[inline]
    pub(super) fn overwrite_in_place(&mut self, bytes: &[u8]) -> bool {
        let (old, len) = (self.header(), bytes.len());
        let fits = old.flags & !HAS_DEADLINE == Kind::String as u8
            && len <= INLINE_STRING_BYTES_MAX
            && (len == old.inline_len() || old.size() == old.with_inline_len(len).size());
        if fits {
            // SAFETY: the layout and the key's place are unchanged, and there is no handle. `bytes` cannot
            // borrow from `self`, which is borrowed mutably.
            unsafe {
                self.0.write(old.with_inline_len(len));
                self.at::<u8>(old.inline_at()).copy_from_nonoverlapping(bytes.as_ptr(), len);
            }
        }
        fits
    }

    pub fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        match (self.header().has(HAS_DEADLINE), deadline) {
            // SAFETY: the header says that there is a deadline.
            (true, Some(deadline)) => unsafe { self.at::<UnixMillis>(DEADLINE_AT).write(deadline) },
            (false, None) => {}
            _ => {
                let object =
                    self.object_mut().map(|object| std::mem::replace(object, Object::List(Default::default())));
                let body = object.map_or_else(|| self.plain_body(self.key()), |object| Body::Object(Box::new(object)));
                *self = Self::assemble(self.key(), self.type_flags(), body, deadline, self.usage());
            }
        }
    }

    /// Puts a packed collection's large form in its place.
    pub(super) fn set_object(&mut self, object: Object) {
        let body = Body::Object(Box::new(object));
        *self = Self::assemble(self.key(), self.type_flags(), body, self.deadline(), self.usage());
    }

    /// Lets `change` at a string's bytes, after padding them with zeros to at least `len_min`.
    pub fn edit_string<R>(&mut self, len_min: usize, change: impl FnOnce(&mut [u8]) -> R) -> R {
        let len = self.value().bytes.len();
        self.splice(len..len, len_min.saturating_sub(len), change)
    }

    /// Replaces `range` of the value's bytes with `added` zeros, and then lets `change` at all of them.
    #[inline]
    pub(super) fn splice<R>(&mut self, range: Range<usize>, added: usize, change: impl FnOnce(&mut [u8]) -> R) -> R {
        let (old, old_len) = (self.header(), self.value().bytes.len());
        assert!(!old.has(IS_OBJECT) && range.start <= range.end && range.end <= old_len);
        let len = old_len - range.len() + added;
        let inline_max = if self.kind() == Kind::String { INLINE_STRING_BYTES_MAX } else { INLINE_BYTES_MAX };
        if !old.is_inline() || len > inline_max {
            return self.splice_shared(range, added, change);
        }
        let (new, value_at) = (old.with_inline_len(len), old.inline_at());
        // SAFETY: the new header differs from the old only in the value's length. The bytes before the
        // range, the zeros and the bytes after it initialise that length, in an allocation of the new
        // layout. With no handle, the old allocation is plain bytes.
        unsafe {
            let source = self.0.cast::<u8>();
            let mut target = source;
            if new.size() != old.size() {
                target =
                    NonNull::new(alloc::alloc(new.layout())).unwrap_or_else(|| alloc::handle_alloc_error(new.layout()));
                target.copy_from_nonoverlapping(source, value_at + range.start);
            }
            target.add(value_at + range.start + added).copy_from(source.add(value_at + range.end), old_len - range.end);
            target.add(value_at + range.start).write_bytes(0, added);
            if target != source {
                alloc::dealloc(source.as_ptr(), old.layout());
            }
            self.0 = target.cast();
            self.0.write(new);
            change(std::slice::from_raw_parts_mut(self.at(value_at), len))
        }
    }

    #[cold]
    fn splice_shared<R>(&mut self, range: Range<usize>, added: usize, change: impl FnOnce(&mut [u8]) -> R) -> R {
        if self.header().is_inline() {
            let body = Body::Shared(Bytes::copy_from_slice(self.value().bytes));
            *self = Self::assemble(self.key(), self.type_flags(), body, self.deadline(), self.usage());
        }
        assert!(self.header().has(IS_SHARED));
        // SAFETY: the header says that a `Bytes` is there, and `self` is borrowed mutably.
        let shared = unsafe { &mut *self.at::<Bytes>(self.header().handle_at()) };
        // This copies only while a reply, the backlog or a snapshot still shares the bytes.
        let mut bytes = BytesMut::from(std::mem::take(shared));
        let after = bytes[range.end..].to_vec();
        bytes.truncate(range.start);
        bytes.resize(range.start + added, 0);
        bytes.extend_from_slice(&after);
        let result = change(&mut bytes);
        *shared = bytes.freeze();
        result
    }

    /// Drops the entry, off this thread if its value is large.
    #[inline]
    pub fn free(self) {
        if !self.header().is_inline() && self.outside_bytes() > FREE_IN_PLACE_BYTES_MAX {
            memory::discard(self);
        }
    }

    /// For an entry that is one of a load's many.
    #[inline]
    pub fn expect_more(&self) {
        memory::expect_more_after(self.0.as_ptr(), self.header().size());
    }

    /// Asks for the first two cache lines, which hold the whole of a typical entry.
    #[inline]
    pub fn prefetch(&self) {
        memory::prefetch(self.0.as_ptr());
        memory::prefetch(self.0.as_ptr().wrapping_byte_add(64));
    }

    /// Once those have arrived: asks for more of a collection.
    #[inline]
    pub fn prefetch_rest(&self) {
        const LINES_MAX: usize = 16;
        match self.object() {
            Some(object) => memory::prefetch_run(std::ptr::from_ref(object).cast()),
            None => (2..self.header().size().div_ceil(64).min(LINES_MAX))
                .for_each(|line| memory::prefetch(self.0.as_ptr().wrapping_byte_add(line * 64))),
        }
    }

    /// What holds a value that is no object, under `key`.
    fn plain_body(&self, key: &[u8]) -> Body<'_> {
        if self.kind() == Kind::String {
            Body::string(key, self.value())
        } else {
            Body::packed(key, self.value().bytes)
        }
    }

    fn type_flags(&self) -> u8 {
        self.header().flags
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
        // SAFETY: each handle is there if the header says so, and the header gives the layout that
        // the allocation was made with.
        unsafe {
            if header.has(IS_SHARED) {
                self.at::<Bytes>(header.handle_at()).drop_in_place();
            } else if header.has(IS_OBJECT) {
                self.at::<Box<Object>>(header.handle_at()).drop_in_place();
            }
            alloc::dealloc(self.0.as_ptr().cast(), header.layout());
        }
    }
}
