//! A sequence that finds an item by rank, or by key if it is kept sorted, in logarithmic time: a
//! B-tree whose branches count what lies below them.

use super::HeapSize;
use std::ops::Range;
use triomphe::Arc;

const LEAF_ITEMS_MAX: usize = 64;
const BRANCH_CHILDREN_MAX: usize = 32;

pub trait Keyed: Clone + HeapSize {
    /// What `partition_point` looks at.
    type Key: Clone;

    fn key(&self) -> &Self::Key;
}

#[derive(Clone)]
enum Node<T: Keyed> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

/// Never empty.
#[derive(Clone)]
struct Child<T: Keyed> {
    first: T::Key,
    len: usize,
    node: Arc<Node<T>>,
}

#[derive(Clone)]
pub struct Tree<T: Keyed> {
    root: Node<T>,
    len: usize,
    items_heap_bytes: usize,
}

impl<T: Keyed> Default for Tree<T> {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0, items_heap_bytes: 0 }
    }
}

impl<T: Keyed> HeapSize for Tree<T> {
    /// Takes leaves to be four fifths full.
    fn heap_bytes(&self) -> usize {
        self.len * size_of::<T>() * 5 / 4 + self.items_heap_bytes
    }
}

impl<T: Keyed> Tree<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, rank: usize) -> Option<&T> {
        (rank < self.len).then(|| self.leaf_of(rank)).map(|(items, index)| &items[index])
    }

    /// The rank of the first item that is not `is_before`.
    pub fn partition_point(&self, is_before: impl Fn(&T::Key) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + items.partition_point(|item| is_before(item.key())),
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| is_before(&child.first));
                    rank += children[..index].iter().map(|child| child.len).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    pub fn range(&self, ranks: Range<usize>) -> Iter<'_, T> {
        assert!(ranks.end <= self.len);
        Iter { tree: self, ranks, front: &[], back: &[] }
    }

    pub fn iter(&self) -> Iter<'_, T> {
        self.range(0..self.len)
    }

    /// The items in order, from an iterator that borrows nothing.
    pub fn into_items(self) -> impl Iterator<Item = T> {
        let starts = (0..self.len).step_by(LEAF_ITEMS_MAX);
        starts.flat_map(move |start| self.range(start..self.len).take(LEAF_ITEMS_MAX).cloned().collect::<Vec<_>>())
    }

    pub fn push(&mut self, item: T) {
        self.insert(self.len, item);
    }

    pub fn insert(&mut self, rank: usize, item: T) {
        assert!(rank <= self.len);
        self.items_heap_bytes += item.heap_bytes();
        // A list or a log grows at one end, and should leave full leaves behind it.
        let is_at_an_end = rank == 0 || rank == self.len;
        if let Some(right) = self.root.insert(self.len, rank, item, is_at_an_end) {
            let left = std::mem::replace(&mut self.root, Node::Leaf(Vec::new()));
            self.root = Node::Branch(vec![Child::new(left), Child::new(right)]);
        }
        self.len += 1;
    }

    /// `change` must leave the item's key as it is.
    pub fn edit<R>(&mut self, mut rank: usize, change: impl FnOnce(&mut T) -> R) -> R {
        let (mut node, mut len) = (&mut self.root, self.len);
        let item = loop {
            match node {
                Node::Leaf(items) => break &mut items[rank],
                Node::Branch(children) => {
                    let index;
                    (index, rank) = locate(children, len, rank);
                    len = children[index].len;
                    node = Arc::make_mut(&mut children[index].node);
                }
            }
        };
        self.items_heap_bytes -= item.heap_bytes();
        let result = change(item);
        self.items_heap_bytes += item.heap_bytes();
        result
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        if ranks == (0..self.len) {
            return *self = Self::default();
        }
        self.items_heap_bytes -= self.range(ranks.clone()).map(T::heap_bytes).sum::<usize>();
        self.root.remove(self.len, ranks.clone());
        self.len -= ranks.len();
        while let Node::Branch(children) = &mut self.root
            && let [_] = children[..]
        {
            self.root = Arc::unwrap_or_clone(children.remove(0).node);
        }
    }

    /// The leaf that holds `rank`, and the index there.
    fn leaf_of(&self, mut rank: usize) -> (&[T], usize) {
        let (mut node, mut len) = (&self.root, self.len);
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => {
                    let index;
                    (index, rank) = locate(children, len, rank);
                    (node, len) = (&children[index].node, children[index].len);
                }
            }
        }
    }
}

/// For a tree that is sorted by its keys, each of which is there once.
impl<T: Keyed<Key: Ord>> Tree<T> {
    /// The rank that `key` has, or would have.
    pub fn search(&self, key: &T::Key) -> Result<usize, usize> {
        let rank = self.partition_point(|other| other < key);
        if self.get(rank).is_some_and(|item| item.key() == key) { Ok(rank) } else { Err(rank) }
    }

    pub fn find(&self, key: &T::Key) -> Option<&T> {
        self.get(self.partition_point(|other| other < key)).filter(|item| item.key() == key)
    }

    /// Its key must not be there yet.
    pub fn insert_sorted(&mut self, item: T) {
        self.insert(self.partition_point(|other| other < item.key()), item);
    }

    pub fn remove_key(&mut self, key: &T::Key) {
        if let Ok(rank) = self.search(key) {
            self.remove(rank..rank + 1);
        }
    }
}

impl<T: Keyed> FromIterator<T> for Tree<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut tree = Self::default();
        items.into_iter().for_each(|item| tree.push(item));
        tree
    }
}

/// The child that holds `rank`, and the rank within it. A rank of `len` is at the end of the last.
#[inline]
fn locate<T: Keyed>(children: &[Child<T>], len: usize, rank: usize) -> (usize, usize) {
    let (mut index, mut start);
    if rank < len / 2 {
        (index, start) = (0, 0);
        while start + children[index].len <= rank {
            (index, start) = (index + 1, start + children[index].len);
        }
    } else {
        (index, start) = (children.len() - 1, len - children[children.len() - 1].len);
        while start > rank {
            (index, start) = (index - 1, start - children[index - 1].len);
        }
    }
    (index, rank - start)
}

impl<T: Keyed> Child<T> {
    fn new(node: Node<T>) -> Self {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { first: node.first().clone(), len, node: Arc::new(node) }
    }
}

impl<T: Keyed> Node<T> {
    fn first(&self) -> &T::Key {
        match self {
            Self::Leaf(items) => items[0].key(),
            Self::Branch(children) => &children[0].first,
        }
    }

    /// Returns the right part, if the node had to split.
    fn insert(&mut self, len: usize, rank: usize, item: T, is_at_an_end: bool) -> Option<Self> {
        match self {
            Self::Leaf(items) if items.len() < LEAF_ITEMS_MAX => {
                items.insert(rank, item);
                None
            }
            Self::Leaf(items) => {
                let cut = if is_at_an_end { rank } else { LEAF_ITEMS_MAX / 2 };
                let mut right = Vec::with_capacity(LEAF_ITEMS_MAX);
                right.extend(items.drain(cut..));
                if rank < cut || rank == 0 {
                    items.insert(rank, item)
                } else {
                    right.insert(rank - cut, item)
                }
                Some(Self::Leaf(right))
            }
            Self::Branch(children) => {
                let (index, rank) = locate(children, len, rank);
                let child = &mut children[index];
                let right = Arc::make_mut(&mut child.node).insert(child.len, rank, item, is_at_an_end);
                child.len += 1;
                if rank == 0 {
                    child.first = child.node.first().clone();
                }
                let right = Child::new(right?);
                child.len -= right.len;
                children.insert(index + 1, right);
                (children.len() > BRANCH_CHILDREN_MAX).then(|| Self::Branch(children.split_off(children.len() / 2)))
            }
        }
    }

    /// `ranks` is neither empty nor all of the node.
    fn remove(&mut self, len: usize, ranks: Range<usize>) {
        let children = match self {
            Self::Leaf(items) => return drop(items.drain(ranks)),
            Self::Branch(children) => children,
        };
        let (first, mut from) = locate(children, len, ranks.start);
        let (mut index, mut left) = (first, ranks.len());
        while left > 0 {
            let child = &mut children[index];
            let count = left.min(child.len - from);
            if count == child.len {
                children.remove(index);
            } else {
                Arc::make_mut(&mut child.node).remove(child.len, from..from + count);
                child.len -= count;
                if from == 0 {
                    child.first = child.node.first().clone();
                }
                index += 1;
            }
            (from, left) = (0, left - count);
        }
        for right in (first.max(1)..children.len().min(first + 2)).rev() {
            merge_if_sparse(children, right);
        }
    }
}

/// Joins the child at `right` to the one before it, if the two would fill no more than half a node.
fn merge_if_sparse<T: Keyed>(children: &mut Vec<Child<T>>, right: usize) {
    let is_sparse = match (&*children[right - 1].node, &*children[right].node) {
        (Node::Branch(one), Node::Branch(other)) => one.len() + other.len() <= BRANCH_CHILDREN_MAX / 2,
        _ => children[right - 1].len + children[right].len <= LEAF_ITEMS_MAX / 2,
    };
    if is_sparse {
        let Child { len, node, .. } = children.remove(right);
        children[right - 1].len += len;
        match (Arc::make_mut(&mut children[right - 1].node), Arc::unwrap_or_clone(node)) {
            (Node::Leaf(items), Node::Leaf(more)) => items.extend(more),
            (Node::Branch(children), Node::Branch(more)) => children.extend(more),
            _ => unreachable!("all leaves are equally deep"),
        }
    }
}

pub struct Iter<'a, T: Keyed> {
    tree: &'a Tree<T>,
    ranks: Range<usize>,
    /// The rest of the leaf at each end, once it has been looked up.
    front: &'a [T],
    back: &'a [T],
}

impl<'a, T: Keyed> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (items, index) = self.tree.leaf_of(rank);
            self.front = &items[index..];
        }
        self.front.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<T: Keyed> DoubleEndedIterator for Iter<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (items, index) = self.tree.leaf_of(rank);
            self.back = &items[..=index];
        }
        self.back.split_off_last()
    }
}

impl<T: Keyed> ExactSizeIterator for Iter<'_, T> {}
