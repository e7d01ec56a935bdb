//! Lists that an app shows, and the changes that take a list view from one state of such a list to the next.

use std::collections::BTreeMap;
use std::time::Duration;

/// One change to a list. Its index counts in the list as the changes before it have left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ListChange<T> {
    /// An item is new at this index, or has moved there.
    Insert(usize, T),
    /// The item at this index has changed.
    Update(usize, T),
    /// The item at this index is gone, or is about to be inserted elsewhere.
    Remove(usize),
}

/// A list as it is now.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot<T> {
    /// Its items.
    pub items: Vec<T>,
    /// How long until it changes even if nothing happens, because a message expires.
    pub expires_in: Option<Duration>,
}

/// An item that stays the same one while it changes or moves.
pub trait ListItem: Clone + PartialEq {
    /// What tells it from the others in its list.
    type Key: Ord;

    /// Its key.
    fn key(&self) -> Self::Key;
}

impl<T> ListChange<T> {
    /// Makes the change to `list`.
    ///
    /// # Panics
    ///
    /// If its index is out of range, which means that `list` has missed an earlier change.
    pub fn apply(self, list: &mut Vec<T>) {
        match self {
            Self::Insert(index, item) => list.insert(index, item),
            Self::Update(index, item) => list[index] = item,
            Self::Remove(index) => drop(list.remove(index)),
        }
    }
}

impl<T: ListItem> Snapshot<T> {
    /// The changes that make this list of `old`. As few items move as can be.
    pub fn changes_since(&self, old: &[T]) -> Vec<ListChange<T>> {
        let was_at: BTreeMap<_, _> = old.iter().map(T::key).zip(0..).collect();
        let sources: Vec<_> = self.items.iter().map(|it| was_at.get(&it.key()).copied()).collect();
        let stays = longest_rising(&sources);
        let mut is_kept = vec![false; old.len()];
        stays.iter().flatten().for_each(|source| is_kept[*source] = true);

        let removed = (0..old.len()).rev().filter(|index| !is_kept[*index]);
        let rest =
            self.items.iter().zip(stays).enumerate().filter_map(|(index, pair)| match pair {
                (item, None) => Some(ListChange::Insert(index, item.clone())),
                (item, Some(source)) => {
                    (*item != old[source]).then(|| ListChange::Update(index, item.clone()))
                }
            });
        removed.map(ListChange::Remove).chain(rest).collect()
    }
}

/// `values`, with all but a longest strictly rising subsequence left out.
fn longest_rising(values: &[Option<usize>]) -> Vec<Option<usize>> {
    // `ends[n]` is the index of the least value that ends a subsequence of n + 1 values.
    let (mut ends, mut previous) = (Vec::<usize>::new(), vec![None; values.len()]);
    for (index, value) in values.iter().enumerate().filter(|(_, value)| value.is_some()) {
        let len = ends.partition_point(|end| values[*end] < *value);
        previous[index] = len.checked_sub(1).map(|last| ends[last]);
        match ends.get_mut(len) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let mut kept = vec![None; values.len()];
    for index in std::iter::successors(ends.last().copied(), |index| previous[*index]) {
        kept[index] = values[index];
    }
    kept
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    impl ListItem for (u8, u8) {
        type Key = u8;

        fn key(&self) -> u8 {
            self.0
        }
    }

    fn changes(old: &[(u8, u8)], new: &[(u8, u8)]) -> Vec<ListChange<(u8, u8)>> {
        Snapshot { items: new.to_vec(), expires_in: None }.changes_since(old)
    }

    #[test]
    fn the_changes_make_the_new_list_of_the_old_one_even_if_keys_repeat() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let [mut old, new] = [(); 2].map(|()| {
                let len = rng.random_range(0..12);
                Vec::from_iter((0..len).map(|_| (rng.random_range(0..16), rng.random_range(0..2))))
            });
            changes(&old, &new).into_iter().for_each(|change| change.apply(&mut old));
            assert_eq!(old, new);
        }
    }

    #[test]
    fn only_the_item_that_has_moved_or_changed_is_named() {
        use ListChange::*;
        let [a, b, c, d] = [(0, 0), (1, 0), (2, 0), (3, 0)];
        assert_eq!(changes(&[a, b, c, d], &[a, b, c, d]), []);
        assert_eq!(changes(&[a, b, c, d], &[d, a, b, c]), [Remove(3), Insert(0, d)]);
        assert_eq!(changes(&[a, b, c, d], &[b, c, d, a]), [Remove(0), Insert(3, a)]);
        assert_eq!(changes(&[a, b, c], &[a, (1, 1), c]), [Update(1, (1, 1))]);
    }
}
