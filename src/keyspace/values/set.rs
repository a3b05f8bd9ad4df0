//! Sets.

use super::integers::{self, Integers};
use super::rows::{self, Extent, Rows};
use super::{Duplicate, Kind, Object, Reader};
use crate::config::Packing;
use crate::keyspace::containers::packed::{Encoded, Item};
use crate::keyspace::{Blob, END, Element, Entry, Map};
use crate::resp::parse_integer;
use either::Either;

#[derive(Clone, Copy)]
pub enum Set<'a> {
    Integers(Integers<'a>),
    Packed(Rows<'a>),
    Large(&'a Map<()>),
}

impl<'a> Reader<'a> for Set<'a> {
    const KIND: Kind = Kind::Set;

    #[inline]
    fn of(entry: Option<&'a Entry>) -> Self {
        match entry.and_then(Entry::object) {
            Some(Object::Set(map)) => Self::Large(map),
            _ => Integers::of(entry.map_or(&[], |entry| entry.value().bytes))
                .map_or_else(|| Self::Packed(Rows::of(entry)), Self::Integers),
        }
    }
}

impl<'a> Set<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Integers(numbers) => numbers.len(),
            Self::Packed(rows) => rows.len(),
            Self::Large(map) => map.len(),
        }
    }

    pub fn contains(self, member: &[u8]) -> bool {
        match self {
            Self::Integers(numbers) => parse_integer(member).is_some_and(|number| numbers.search(number).is_ok()),
            Self::Packed(rows) => rows.find(&Encoded::string(member), 1).is_some(),
            Self::Large(map) => map.get(member).is_some(),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Element<'a>> {
        match self {
            Self::Integers(numbers) => Either::Left(Either::Left(numbers.iter().map(Element::from))),
            Self::Packed(rows) => Either::Left(Either::Right(rows.items().map(Item::element))),
            Self::Large(map) => Either::Right(map.iter().map(|(member, ())| member.into())),
        }
    }

    /// `rank` is less than `len`.
    pub fn nth(self, rank: usize) -> Element<'a> {
        let member = match self {
            Self::Integers(numbers) => Some(numbers.get(rank).into()),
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
        let number = parse_integer(member);
        let set = match self.read() {
            Set::Integers(numbers) if numbers.len() == 0 && number.is_none() => Set::Packed(Rows::default()),
            set => set,
        };
        match (set, [Encoded::string(member)]) {
            (Set::Integers(numbers), _) if let Some(number) = number => {
                let Err(rank) = numbers.search(number) else { return false };
                if self.may_keep_integers(numbers.len() + 1) {
                    integers::insert(self.entry, rank, number);
                    return true;
                }
            }
            (Set::Integers(numbers), [item]) if self.packing.set.admits(numbers.len() + 1, member.len()) => {
                let items: Vec<_> = numbers.iter().map(Encoded::integer).chain([item]).collect();
                if Rows::default().has_room_for(&items) {
                    self.entry.splice(0..self.entry.value().bytes.len(), 0, |_| ());
                    return rows::fill(self.entry, 1, &items);
                }
            }
            (Set::Packed(rows), item) => {
                if rows.find(&item[0], 1).is_some() {
                    return false;
                }
                if self.packing.set.admits(rows.len() + 1, member.len()) && rows.has_room_for(&item) {
                    rows::replace(self.entry, Extent::gap(rows.byte_len()), 1, &item);
                    return true;
                }
            }
            _ => {}
        }
        self.map().insert(member.into(), ()).is_none()
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.read() {
            Set::Integers(numbers) => {
                let rank = parse_integer(member).and_then(|number| numbers.search(number).ok());
                rank.map(|rank| integers::remove(self.entry, rank)).is_some()
            }
            Set::Packed(rows) => {
                let found = rows.find(&Encoded::string(member), 1).map(|(row, _)| row);
                found.map(|row| rows::replace(self.entry, row, 0, &[])).is_some()
            }
            Set::Large(_) => self.map().remove(member).is_some(),
        }
    }

    pub fn extend(&mut self, members: &[impl AsRef<[u8]>]) -> Result<(), Duplicate> {
        let members = members.iter().map(AsRef::as_ref);
        if self.entry.object().is_none() && self.entry.is_drained() {
            let numbers: Option<Vec<_>> = members.clone().map(parse_integer).collect();
            if let Some(mut numbers) = numbers.filter(|numbers| self.may_keep_integers(numbers.len())) {
                numbers.sort_unstable();
                integers::fill(self.entry, &numbers);
                return if numbers.is_sorted_by(|one, next| one < next) { Ok(()) } else { Err(Duplicate) };
            }
            let longest = members.clone().map(<[u8]>::len).max().unwrap_or(0);
            if self.packing.set.admits(members.len(), longest)
                && rows::fill(self.entry, 1, &members.clone().map(Encoded::string).collect::<Vec<_>>())
            {
                return Rows::of(Some(self.entry)).check_keys_differ(1);
            }
        }
        let map = self.map();
        members.into_iter().try_for_each(|member| map.insert(member.into(), ()).map_or(Ok(()), |()| Err(Duplicate)))
    }

    #[inline]
    fn may_keep_integers(&self, len: usize) -> bool {
        len <= self.packing.integer_set_entries.min(Integers::LEN_MAX)
    }

    fn map(&mut self) -> &mut Map<()> {
        if let set @ (Set::Integers(_) | Set::Packed(_)) = self.read() {
            let mut map = Map::default();
            set.iter().for_each(|member| _ = map.insert(Blob::from(member), ()));
            self.entry.set_object(Object::Set(map));
        }
        let Some(Object::Set(map)) = self.entry.object_mut() else { unreachable!("it is a large set") };
        map
    }
}
