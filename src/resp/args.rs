//! A request's arguments, as positions in the bytes they arrived in.

use std::ops::{Index, Range};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// Input buffers stay under 4 GiB: see `Limits::REQUEST_BYTES_MAX`.
    #[inline]
    pub fn new(start: usize, end: usize) -> Self {
        debug_assert!(start <= end && end <= u32::MAX as usize);
        Self { start: start as u32, end: end as u32 }
    }

    #[inline]
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// Argument 0 is the command's name.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub input: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Args<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn at(self, index: usize) -> &'a [u8] {
        &self.input[self.spans[index].range()]
    }

    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        (index < self.len()).then(|| self.at(index))
    }

    /// The arguments from `first` on.
    pub fn rest(self, first: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone {
        self.spans[first..].iter().map(move |span| &self.input[span.range()])
    }

    /// Whether the argument exists and is `keyword` in any letter case.
    pub fn is(self, index: usize, keyword: &str) -> bool {
        self.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    /// The arguments from `first` on, two at a time.
    #[inline]
    pub fn pairs(self, first: usize) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let pairs = self.spans[first..].as_chunks().0.iter();
        pairs.map(move |[one, other]| (&self.input[one.range()], &self.input[other.range()]))
    }

    /// Which of `keywords` the argument is.
    pub fn choice<T: Copy>(self, index: usize, keywords: &[(&str, T)]) -> Option<T> {
        keywords.iter().find(|(keyword, _)| self.is(index, keyword)).map(|(_, meaning)| *meaning)
    }

    /// Those in `range`, counted from 0 again.
    pub fn slice(self, range: Range<usize>) -> Self {
        Self { spans: &self.spans[range], ..self }
    }

    pub fn to_owned(self) -> OwnedArgs {
        self.rest(0).collect()
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.at(index)
    }
}

/// Arguments that outlive their input buffer.
#[derive(Default)]
pub struct OwnedArgs {
    input: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    pub fn args(&self) -> Args<'_> {
        Args { input: &self.input, spans: &self.spans }
    }

    #[inline]
    pub fn push(&mut self, arg: &[u8]) {
        let start = self.input.len();
        self.input.extend_from_slice(arg);
        self.spans.push(Span::new(start, self.input.len()));
    }

    /// Of all arguments together.
    pub fn byte_count(&self) -> usize {
        self.input.len()
    }

    /// Keeps enough memory for an ordinary request.
    pub fn clear(&mut self) {
        const KEPT_BYTES_MAX: usize = 64 * 1024;
        self.input.clear();
        self.input.shrink_to(KEPT_BYTES_MAX);
        self.spans.clear();
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = T>>(args: I) -> Self {
        let mut owned = Self::default();
        args.into_iter().for_each(|arg| owned.push(arg.as_ref()));
        owned
    }
}
