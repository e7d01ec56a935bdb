//! What an app keeps in a group beside messages: facts of its own kinds, and secrets for them under the group's roots.
//!
//! A message needs a writer's seat and takes a place in a channel. These need neither.

use std::sync::Arc;

use ampoule_journal::{Body, FactId, Kind, Malformed, Role, Store};
use ampoule_reduce::{ControlChange, RootInfo, RootRank};
use zeroize::Zeroizing;

use super::{Env, Participant};
use crate::Error;

impl Participant {
    /// Writes a fact of one of the [app's own kinds](Kind::is_apps). It is signed, and not encrypted.
    pub fn annotate<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        kind: Kind,
        body: &[u8],
    ) -> Result<(), Error> {
        if !kind.is_apps() {
            return Err(Malformed::Encoding.into());
        }
        let seat = self.seat_as(Role::Reader)?;
        self.write(env, seat, Body::Unknown(kind, body.to_vec())).map(drop)
    }

    /// The root to [`encrypt`](Self::encrypt) under: the top one if it fits, and otherwise a new one. Call it only
    /// after merging what a peer has.
    #[doc(hidden)]
    pub fn sending_root<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<RootRank, Error> {
        self.fitting_root(env, self.seat_as(Role::Reader)?)
    }

    /// The top root, if this device holds it, every seat that it is wrapped to is still live, and it is post-quantum if
    /// the group is. It writes nothing, so it suits what is not worth a new root.
    #[doc(hidden)]
    pub fn private_root<S: Store>(&mut self, env: &Env<'_, S>) -> Result<Option<RootRank>, Error> {
        let top = self.reducer.top_root();
        let Some(top) = top.filter(|top| env.keys.root_secret(self.group(), *top).is_some()) else {
            return Ok(None);
        };
        let (root, roster) = (self.root_info(env.store, top.id)?, self.reducer.roster());
        let is_private = roster.is_live(root.author)
            && root.recipients.iter().all(|to| roster.is_live(to.seat))
            && root.recovery.iter().all(|key| roster.active_grants().any(|it| it.recovery == *key));
        let is_strong =
            self.is_post_quantum(env.store, top.id)? || self.recipients(env, None)?.xwing.is_none();
        Ok((is_private && is_strong).then_some(top))
    }

    /// Encrypts for the recipients of `root`, with a random nonce. It opens only with the same `context`.
    #[doc(hidden)]
    pub fn encrypt<S>(
        &self,
        env: &mut Env<'_, S>,
        root: RootRank,
        context: &[u8],
        plaintext: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let secret = env.keys.root_secret(self.group(), root).ok_or(Error::NoSeat)?;
        Ok(secret.annotation_cipher().seal_boxed(context, plaintext, env.rng)?)
    }

    /// Opens what was [encrypted](Self::encrypt) under `root`, if this device holds that root.
    #[doc(hidden)]
    pub fn decrypt<S>(
        &self,
        env: &Env<'_, S>,
        root: RootRank,
        context: &[u8],
        boxed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        env.keys.root_secret(self.group(), root)?.annotation_cipher().open_boxed(context, boxed)
    }

    /// A root, if it is here and valid.
    #[doc(hidden)]
    pub fn root(&mut self, store: &impl Store, id: FactId) -> Result<Option<Arc<RootInfo>>, Error> {
        Ok(self.reducer.root(store, id)?)
    }

    /// Starts keeping a list of the control facts that turn out valid, for [`take_control`](Self::take_control).
    #[doc(hidden)]
    pub fn watch_control(&mut self) {
        self.control.get_or_insert_default();
    }

    /// The control facts that have turned out valid since the last call, void or not, own ones included.
    #[doc(hidden)]
    pub fn take_control(&mut self) -> Vec<ControlChange> {
        self.control.as_mut().map(std::mem::take).unwrap_or_default()
    }
}
