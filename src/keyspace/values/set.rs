//! Sets. A packed set of integers alone is kept sorted, as Redis keeps its own.

use super::rows::{self, Extent, Rows};
use super::{Duplicate, Kind, Object, Reader};
use crate::config::Packing;
use crate::keyspace::containers::packed::{Encoded, Item};
use crate::keyspace::{Blob, END, Element, Entry, Map};
use crate::resp::parse_integer;
use either::Either;

#[derive(Clone, Copy)]
pub enum Set<'a> {
    Packed(Rows<'a>),
    Large(&'a Map<()>),
}

impl<'a> Reader<'a> for Set<'a> {
    const KIND: Kind = Kind::Set;

    #[inline]
    fn of(entry: Option<&'a Entry>) -> Self {
        match entry.and_then(Entry::object) {
            Some(Object::Set(map)) => Self::Large(map),
            _ => Self::Packed(Rows::of(entry)),
        }
    }
}

impl<'a> Set<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Packed(rows) => rows.len(),
            Self::Large(map) => map.len(),
        }
    }

    pub fn contains(self, member: &[u8]) -> bool {
        match self {
            Self::Packed(rows) => rows.find(&Encoded::string(member), 1).is_some(),
            Self::Large(map) => map.get(member).is_some(),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Element<'a>> {
        match self {
            Self::Packed(rows) => Either::Left(rows.items().map(Item::element)),
            Self::Large(map) => Either::Right(map.iter().map(|(member, ())| member.into())),
        }
    }

    /// `rank` is less than `len`.
    pub fn nth(self, rank: usize) -> Element<'a> {
        let member = match self {
            Self::Packed(rows) => rows.items().nth(rank).map(Item::element),
            Self::Large(map) => map.nth(rank).map(|(member, ())| member.into()),
        };
        member.expect("a rank within the set")
    }

    /// As `Map::scan`. A packed set is visited whole.
    pub fn scan(self, position: u64, count: usize, mut visit: impl FnMut(Element<'a>)) -> u64 {
        if let Self::Large(map) = self {
            return map.scan(position, count, |member, ()| visit(member.into()));
        }
        self.iter().for_each(visit);
        END
    }

    pub fn is_packed_integers(self) -> bool {
        matches!(self, Self::Packed(rows) if rows.items().all(|item| item.integer().is_some()))
    }
}

pub struct SetEditor<'a> {
    pub entry: &'a mut Entry,
    pub packing: &'a Packing,
}

impl SetEditor<'_> {
    #[inline]
    pub fn read(&self) -> Set<'_> {
        Set::of(Some(self.entry))
    }

    /// Returns whether it is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> bool {
        if let Set::Packed(rows) = self.read() {
            let item = [Encoded::string(member)];
            if rows.find(&item[0], 1).is_some() {
                return false;
            }
            let place = parse_integer(member).and_then(|number| place_among_integers(rows, number));
            if self.may_pack(rows.len() + 1, place.is_some(), member.len()) && rows.has_room_for(&item) {
                let gap = Extent::gap(place.unwrap_or(rows.byte_len()));
                rows::replace(self.entry, gap, 1, &item);
                return true;
            }
        }
        self.map().insert(member.into(), ()).is_none()
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Set::Packed(rows) = self.read() else { return self.map().remove(member).is_some() };
        let found = rows.find(&Encoded::string(member), 1).map(|(row, _)| row);
        found.map(|row| rows::replace(self.entry, row, 0, &[])).is_some()
    }

    pub fn extend(&mut self, members: &[impl AsRef<[u8]>]) -> Result<(), Duplicate> {
        let members = members.iter().map(AsRef::as_ref);
        if matches!(self.read(), Set::Packed(rows) if rows.len() == 0) {
            let numbers: Option<Vec<_>> = members.clone().map(parse_integer).collect();
            let longest = members.clone().map(<[u8]>::len).max().unwrap_or(0);
            if self.may_pack(members.len(), numbers.is_some(), longest) {
                let items: Vec<_> = match numbers {
                    Some(mut numbers) => {
                        numbers.sort_unstable();
                        numbers.into_iter().map(Encoded::integer).collect()
                    }
                    None => members.clone().map(Encoded::string).collect(),
                };
                if rows::fill(self.entry, 1, &items) {
                    return Rows::of(Some(self.entry)).check_keys_differ(1);
                }
            }
        }
        let map = self.map();
        members.into_iter().try_for_each(|member| map.insert(member.into(), ()).map_or(Ok(()), |()| Err(Duplicate)))
    }

    #[inline]
    fn may_pack(&self, len: usize, is_all_integers: bool, member_bytes: usize) -> bool {
        if is_all_integers {
            len <= self.packing.integer_set_entries
        } else {
            self.packing.set.admits(len, member_bytes)
        }
    }

    fn map(&mut self) -> &mut Map<()> {
        if let set @ Set::Packed(_) = self.read() {
            let mut map = Map::default();
            set.iter().for_each(|member| _ = map.insert(Blob::from(member), ()));
            self.entry.set_object(Object::Set(map));
        }
        let Some(Object::Set(map)) = self.entry.object_mut() else { unreachable!("it is a large set") };
        map
    }
}

/// The offset before the first greater member, if all members are integers.
fn place_among_integers(rows: Rows, number: i64) -> Option<usize> {
    let (mut items, mut place) = (rows.items(), 0);
    while let Some(item) = items.next() {
        if item.integer()? < number {
            place = items.offset();
        }
    }
    Some(place)
}
