//! What the authority key does in a group, while the kit lends it.

use ampoule_journal::{
    Body, Cause, DeviceCard, DeviceLink, PublicKey, SeatId, SigningKey, Store, Target,
};

use super::{Env, Participant};
use crate::keyring::HeldKey;
use crate::{Error, XWingCard};

impl Participant {
    /// Gives this device a seat under each of the member's grants where it has none, and writes a
    /// root. Returns whether it has a seat now.
    ///
    /// With `retire`, the member's other devices stop being recipients at once. What they write still
    /// counts until [`cut_predecessors`](Self::cut_predecessors).
    pub fn recover<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        authority: &SigningKey,
        retire: bool,
    ) -> Result<bool, Error> {
        let mut linked = false;
        for seat in self.authority_seats(authority) {
            let roster = self.reducer.roster();
            let grant = roster.seat(seat).map(|seat| seat.grant);
            if self.live_seats().any(|own| Some(own.grant) == grant) {
                continue;
            }

            // A retiring recovery's era is at least the present time in seconds. That puts it above the eras of earlier
            // recoveries that a stale bundle does not show.
            let era = self.latest_era(seat);
            let era = if retire { era.saturating_add(1).max(env.seconds()) } else { era };
            let key = env.keys.generate_key(env.rng);
            let link = Body::Link(DeviceLink { device: env.keys.card_with(key.public), era });
            let origin = self.write_as(env, seat, link, Some(authority))?.id;
            let fresh = SeatId::new(origin, &env.keys.device().public());
            // The authority's seat cannot write cards, so here they follow the link.
            let cards =
                env.keys.xwing_card_of(&key).map(|own| vec![own, XWingCard::of_kit(authority)]);
            env.keys.group_mut(self.group()).keys.push(HeldKey::new(key, fresh, None));
            self.write_cards(env, fresh, &cards.unwrap_or_default())?;
            linked = true;
        }
        if linked {
            self.rekey(env, Cause::Routine)?;
        }
        Ok(self.seat().is_some())
    }

    /// Gives a seat under each of the member's grants to a new device that the authority key has certified, and writes a
    /// root for it.
    #[doc(hidden)]
    pub fn link_with_authority<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        authority: &SigningKey,
        device: &DeviceCard,
    ) -> Result<(), Error> {
        let seats = self.authority_seats(authority);
        for &seat in &seats {
            let link = DeviceLink { device: device.clone(), era: self.latest_era(seat) };
            self.write_as(env, seat, Body::Link(link), Some(authority))?;
        }
        if seats.is_empty() || self.seat().is_none() {
            Ok(())
        } else {
            self.rekey(env, Cause::Routine)
        }
    }

    /// Cuts off the devices that a recovery retired. Call it only with the whole journal: whatever
    /// they wrote that is not here becomes void, their removals of others included.
    pub fn cut_predecessors<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        for seat in self.live_seats().map(|seat| seat.id).collect::<Vec<_>>() {
            if self.would_cut(seat, &Target::Predecessors) {
                self.write_removal(env, seat, Target::Predecessors)?;
            }
        }
        Ok(())
    }

    /// Like [`remove_device`](Self::remove_device), but with power over all the member's devices.
    pub fn remove_any_device<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        authority: &SigningKey,
        device: PublicKey,
        kept: &[PublicKey],
    ) -> Result<bool, Error> {
        let target = Target::Device { device, kept: kept.to_vec() };
        let mut seats = self.authority_seats(authority);
        seats.retain(|seat| self.would_cut(*seat, &target));
        for &seat in &seats {
            let removal = self.removal(env.store, seat, target.clone())?;
            self.write_as(env, seat, Body::Removal(removal), Some(authority))?;
        }
        Ok(!seats.is_empty())
    }

    /// The highest era in the grant of `seat`.
    fn latest_era(&self, seat: SeatId) -> u64 {
        let roster = self.reducer.roster();
        let grant = roster.seat(seat).map(|seat| seat.grant);
        roster
            .seats()
            .filter(|seat| Some(seat.grant) == grant)
            .map(|seat| seat.era)
            .max()
            .unwrap_or(0)
    }

    pub(super) fn authority_seats(&self, authority: &SigningKey) -> Vec<SeatId> {
        let (grants, member) = (self.reducer.roster().active_grants(), authority.public());
        grants
            .filter(|grant| grant.member == member)
            .map(|grant| SeatId::new(grant.id, &member))
            .collect()
    }
}
