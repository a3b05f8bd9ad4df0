//! Hashes. A packed row is a field and its value. While any field has a deadline, each row has a third
//! item: its deadline, or an empty string.

use super::rows::{self, Extent, Rows};
use super::{Duplicate, Kind, Object, Reader};
use crate::config::Packing;
use crate::keyspace::containers::packed::{Encoded, Items};
use crate::keyspace::{Blob, END, Element, Entry, HeapSize, Keyed, Map, Tree, UnixMillis};
use either::Either;

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: Element<'a>,
    pub value: Element<'a>,
    pub deadline: Option<UnixMillis>,
}

impl Field<'_> {
    /// A packed row, of which a hash without deadlines uses the first two items.
    #[inline]
    fn encode(&self) -> [Encoded<'_>; 3] {
        let deadline = self.deadline.map_or_else(|| Encoded::string(&[]), Encoded::integer);
        [Encoded::string(&self.name), Encoded::string(&self.value), deadline]
    }
}

impl HeapSize for (UnixMillis, Blob) {}

impl Keyed for (UnixMillis, Blob) {
    type Key = Self;

    fn key(&self) -> &Self {
        self
    }
}

#[derive(Clone, Default)]
pub struct LargeHash {
    pub fields: Map<Blob>,
    pub deadlines: Map<UnixMillis>,
    /// The same deadlines, soonest first.
    pub schedule: Tree<(UnixMillis, Blob)>,
}

impl HeapSize for LargeHash {
    fn heap_bytes(&self) -> usize {
        self.fields.heap_bytes() + self.deadlines.heap_bytes() + self.schedule.heap_bytes()
    }
}

impl LargeHash {
    fn field<'a>(&self, name: &'a Blob, value: &'a Blob) -> Field<'a> {
        Field { name: name.into(), value: value.into(), deadline: self.deadlines.get(name).copied() }
    }

    /// Returns whether it is new.
    fn set(&mut self, field: &Field) -> bool {
        let name = Blob::from(field.name);
        self.unschedule(&name);
        if let Some(deadline) = field.deadline {
            self.deadlines.insert(name.clone(), deadline);
            self.schedule.insert_sorted((deadline, name.clone()));
        }
        self.fields.insert(name, field.value.into()).is_none()
    }

    fn unschedule(&mut self, name: &[u8]) {
        if let Some(deadline) = self.deadlines.remove(name) {
            self.schedule.remove_key(&(deadline, name.into()));
        }
    }
}

#[derive(Clone, Copy)]
enum Form<'a> {
    Packed { rows: Rows<'a>, width: usize },
    Large(&'a LargeHash),
}

#[derive(Clone, Copy)]
pub struct Hash<'a> {
    form: Form<'a>,
    /// Fields that expired before this are not seen.
    horizon: UnixMillis,
}

impl<'a> Reader<'a> for Hash<'a> {
    const KIND: Kind = Kind::Hash;

    #[inline]
    fn of(entry: Option<&'a Entry>) -> Self {
        let form = match entry.and_then(Entry::object) {
            Some(Object::Hash(large)) => Form::Large(large),
            _ => Form::Packed {
                rows: Rows::of(entry),
                width: 2 + usize::from(entry.is_some_and(Entry::has_field_deadlines)),
            },
        };
        Self { form, horizon: UnixMillis::MIN }
    }
}

impl<'a> Hash<'a> {
    /// Redis takes no later deadline for a field. Valkey does.
    pub const PORTABLE_DEADLINE_MAX: UnixMillis = (1 << 46) - 1;

    pub fn hiding_expired(self, now: UnixMillis) -> Self {
        Self { horizon: now, ..self }
    }

    pub fn len(self) -> usize {
        match self.form {
            Form::Packed { rows, width: 2 } => rows.len(),
            Form::Packed { .. } => self.iter().count(),
            Form::Large(large) => large.fields.len() - large.schedule.partition_point(|due| due.0 < self.horizon),
        }
    }

    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        let field = match self.form {
            Form::Packed { rows, width } => {
                let (row, _) = rows.find(&Encoded::string(name), width)?;
                read_field(&mut rows.items_from(row.bytes.start), width)
            }
            Form::Large(large) => large.fields.get_with_key(name).map(|(name, value)| large.field(name, value)),
        };
        field.filter(|field| self.shows(field))
    }

    pub fn iter(self) -> impl Iterator<Item = Field<'a>> {
        let fields = match self.form {
            Form::Packed { rows, width } => {
                let mut items = rows.items();
                Either::Left(std::iter::from_fn(move || read_field(&mut items, width)))
            }
            Form::Large(large) => Either::Right(large.fields.iter().map(|(name, value)| large.field(name, value))),
        };
        fields.filter(move |field| self.shows(field))
    }

    /// `rank` is less than `len`.
    pub fn nth(self, rank: usize) -> Field<'a> {
        let field = match self.form {
            Form::Large(large) if self.len() == large.fields.len() => {
                large.fields.nth(rank).map(|(name, value)| large.field(name, value))
            }
            _ => self.iter().nth(rank),
        };
        field.expect("a rank within the hash")
    }

    /// As `Map::scan`. A packed hash is visited whole.
    pub fn scan(self, position: u64, count: usize, mut visit: impl FnMut(Field<'a>)) -> u64 {
        if let Form::Large(large) = self.form {
            return large.fields.scan(position, count, |name, value| {
                Some(large.field(name, value)).filter(|field| self.shows(field)).map(&mut visit);
            });
        }
        self.iter().for_each(visit);
        END
    }

    pub fn earliest_deadline(self) -> Option<UnixMillis> {
        match self.form {
            Form::Packed { rows, width: 3 } => rows.items().skip(2).step_by(3).filter_map(|item| item.integer()).min(),
            Form::Packed { .. } => None,
            Form::Large(large) => large.schedule.get(0).map(|(deadline, _)| *deadline),
        }
    }

    /// The names of up to `count_max` fields that expired before `now`.
    pub fn expired(self, now: UnixMillis, count_max: usize) -> Vec<Blob> {
        let Form::Large(large) = self.form else {
            let due = self.iter().filter(|field| field.deadline.is_some_and(|deadline| deadline < now));
            return due.take(count_max).map(|field| field.name.into()).collect();
        };
        let due = large.schedule.iter().take_while(|(deadline, _)| *deadline < now);
        due.take(count_max).map(|(_, name)| name.clone()).collect()
    }

    fn shows(self, field: &Field) -> bool {
        field.deadline.is_none_or(|deadline| deadline >= self.horizon)
    }
}

#[inline]
fn read_field<'a>(items: &mut Items<'a>, width: usize) -> Option<Field<'a>> {
    let (name, value) = (items.next()?.element(), items.take_one().element());
    Some(Field { name, value, deadline: if width == 3 { items.take_one().integer() } else { None } })
}

pub struct HashEditor<'a> {
    pub entry: &'a mut Entry,
    pub packing: &'a Packing,
}

impl HashEditor<'_> {
    #[inline]
    pub fn read(&self) -> Hash<'_> {
        Hash::of(Some(self.entry))
    }

    /// Replaces the value and the deadline. Returns whether the field is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8], deadline: Option<UnixMillis>) -> bool {
        let field = Field { name: name.into(), value: value.into(), deadline };
        if deadline.is_some() && !self.entry.has_field_deadlines() {
            self.repack(true);
        }
        let is_new = self.set_packed(&field).unwrap_or_else(|| self.large().set(&field));
        if self.entry.has_field_deadlines() {
            self.note_last_deadline_gone();
        }
        is_new
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let was_there = if let Form::Packed { rows, width } = self.read().form {
            let found = rows.find(&Encoded::string(name), width).map(|(row, _)| row);
            found.map(|row| rows::replace(self.entry, row, 0, &[])).is_some()
        } else {
            self.large().unschedule(name);
            self.large().fields.remove(name).is_some()
        };
        if self.entry.has_field_deadlines() {
            self.note_last_deadline_gone();
        }
        was_there
    }

    pub fn extend(&mut self, fields: &[Field]) -> Result<(), Duplicate> {
        let has_deadlines = self.entry.has_field_deadlines() || fields.iter().any(|field| field.deadline.is_some());
        let longest = fields.iter().map(|field| field.name.len().max(field.value.len())).max().unwrap_or(0);
        if matches!(self.read().form, Form::Packed { rows, .. } if rows.len() == 0)
            && self.packing.hash.admits(fields.len(), longest)
        {
            let width = 2 + usize::from(has_deadlines);
            let items: Vec<_> = fields.iter().flat_map(|field| field.encode().into_iter().take(width)).collect();
            if rows::fill(self.entry, width, &items) {
                self.entry.set_has_field_deadlines(has_deadlines);
                return Rows::of(Some(self.entry)).check_keys_differ(width);
            }
        }
        let large = self.large();
        let outcome = fields.iter().try_for_each(|field| if large.set(field) { Ok(()) } else { Err(Duplicate) });
        self.entry.set_has_field_deadlines(has_deadlines);
        outcome
    }

    /// `None` if the hash is not packed, or cannot stay so.
    #[inline]
    fn set_packed(&mut self, field: &Field) -> Option<bool> {
        let Form::Packed { rows, width } = self.read().form else { return None };
        let row = &field.encode()[..width];
        let old = rows.find(&row[0], width).map_or(Extent::gap(rows.byte_len()), |(old, _)| old);
        let (is_new, longest) = (old.count == 0, field.name.len().max(field.value.len()));
        let fits = self.packing.hash.admits(rows.len() + usize::from(is_new), longest) && rows.has_room_for(row);
        fits.then(|| rows::replace(self.entry, old, 1, row)).map(|()| is_new)
    }

    fn note_last_deadline_gone(&mut self) {
        if self.read().earliest_deadline().is_none() {
            self.repack(false);
        }
    }

    /// Adds or drops the rows' third item.
    #[cold]
    fn repack(&mut self, has_deadlines: bool) {
        if let Form::Packed { rows, .. } = self.read().form {
            let (all, old) = (rows.extent(0..rows.len(), 0), self.entry.copy_as(b""));
            let (width, fields) = (2 + usize::from(has_deadlines), Hash::of(Some(&old)).iter().collect::<Vec<_>>());
            let items: Vec<_> = fields.iter().flat_map(|field| field.encode().into_iter().take(width)).collect();
            if Rows::default().has_room_for(&items) {
                rows::replace(self.entry, all, fields.len(), &items);
            } else {
                self.large();
            }
        }
        self.entry.set_has_field_deadlines(has_deadlines);
    }

    fn large(&mut self) -> &mut LargeHash {
        if let hash @ Hash { form: Form::Packed { .. }, .. } = self.read() {
            let mut large = LargeHash::default();
            hash.iter().for_each(|field| _ = large.set(&field));
            self.entry.set_object(Object::Hash(large));
        }
        let Some(Object::Hash(large)) = self.entry.object_mut() else { unreachable!("it is a large hash") };
        large
    }
}
