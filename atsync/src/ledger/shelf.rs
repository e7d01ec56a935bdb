//! The ordered map of bytes in which a ledger is stored.

use std::collections::BTreeMap;

use crate::Result;

/// One consistent view of an ordered map.
pub trait Shelf {
    /// A key's value.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The first row whose key starts with `prefix`, and goes on with something greater than `after`.
    /// Its key comes without the prefix.
    fn next(&self, prefix: &[u8], after: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>>;
}

/// A `Shelf` that can be written, in a transaction of which all or nothing is kept.
pub trait ShelfMut: Shelf {
    /// Sets a key, or removes it.
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()>;
}

impl Shelf for BTreeMap<Vec<u8>, Vec<u8>> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn next(&self, prefix: &[u8], after: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let found = self.range([prefix, after, &[0]].concat()..).next();
        Ok(found.and_then(|(key, value)| Some((key.strip_prefix(prefix)?.to_vec(), value.clone()))))
    }
}

impl ShelfMut for BTreeMap<Vec<u8>, Vec<u8>> {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        match value {
            Some(value) => self.insert(key.to_vec(), value.to_vec()),
            None => self.remove(key),
        };
        Ok(())
    }
}
