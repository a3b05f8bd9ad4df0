//! The bytes after each entry of a listpack, which let it be read backwards: the entry's length, seven
//! bits a byte, with the top bit set in each byte but the first.

/// Servers disagree on a length that just fills its bytes, and each misreads the other's form.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Trailers {
    /// Redis up to 8.6 puts a zero before such a length.
    #[default]
    Padded,
    /// Valkey 9.1 does not.
    Shortest,
}

impl Trailers {
    pub(super) fn encode(self, entry_len: usize) -> impl ExactSizeIterator<Item = u8> {
        let is_padded = self == Self::Padded && entry_len >= 128;
        let width = (entry_len + usize::from(is_padded)).ilog2() as usize / 7 + 1;
        (0..width).map(move |index| (entry_len >> (7 * (width - 1 - index))) as u8 & 0x7f | u8::from(index > 0) << 7)
    }
}

/// Passes a trailer of either form, if it is the right one.
pub(super) fn skip(bytes: &mut &[u8], entry_len: usize) -> Option<()> {
    let expected = if *bytes.first()? == 0 { Trailers::Padded } else { Trailers::Shortest }.encode(entry_len);
    bytes.split_off(..expected.len())?.iter().copied().eq(expected).then_some(())
}
