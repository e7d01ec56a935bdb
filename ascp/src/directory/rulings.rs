//! What only the root can say: that an identity is suspended or removed, and attributes of the organisation itself.

use uuid::Uuid;

use super::shelf::{Declaration, Row};
use super::{Directory, Identity, Shelf, ShelfError, vocabulary as word};
use crate::Value;

/// The root's last word on an identity's present keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ruling {
    /// They are to open no session until it says otherwise. All else about them stands.
    Suspended,
    /// It has withdrawn their top certificate, which ends them all for good.
    Removed,
}

impl<S: Shelf> Directory<S> {
    /// All identities that can be found by name, in the order of the dates of their declarations.
    pub fn identities(&self) -> Result<Vec<Identity>, ShelfError> {
        let mut ids = self.list::<Uuid>(&Row::Name(""), usize::MAX, |_| false)?;
        ids.sort_unstable();
        ids.into_iter().filter_map(|id| self.identity(id).transpose()).collect()
    }

    /// Whether the root has suspended or removed an identity. New keys start without a ruling.
    pub fn ruling(&self, identity: &Identity) -> Result<Option<Ruling>, ShelfError> {
        if self.last_word(identity.top(), word::WITHDRAWN)?.is_some() {
            return Ok(Some(Ruling::Removed));
        }
        let is_suspended =
            self.last_word(identity.top(), word::SUSPENDED)? == Some(Value::Bool(true));
        Ok(is_suspended.then_some(Ruling::Suspended))
    }

    /// The value that the root has last given to an attribute of its own.
    #[doc(hidden)]
    pub fn root_attribute(&self, key: &str) -> Result<Option<Value>, ShelfError> {
        self.root()?.map_or(Ok(None), |root| self.last_word(root, key))
    }

    /// Whether a declaration of `id` has been filed. It need not count.
    #[doc(hidden)]
    pub fn is_declared(&self, id: Uuid) -> Result<bool, ShelfError> {
        Ok(self.load::<Declaration>(&Row::Declaration(id))?.is_some())
    }

    fn last_word(&self, subject: Uuid, key: &str) -> Result<Option<Value>, ShelfError> {
        let Some(root) = self.root()? else { return Ok(None) };
        Ok(self.notes(subject, key, root, |_| true)?.pop().map(|note| note.value))
    }
}
