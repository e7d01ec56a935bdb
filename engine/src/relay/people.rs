//! The operator's word on people: listing, suspending, resuming and removing them.

use ampoule_ascp::Identity;

use super::RelayEngine;
use super::context::{Context, REFERENCES};
use crate::device::fingerprint;
use crate::directory::is_relays_name;
use crate::{Error, ErrorKind, Person, PersonState, Remedy, Result, name};

impl RelayEngine {
    /// The organisation's people, in the order in which they joined.
    pub fn people(&mut self) -> Result<Vec<Person>> {
        self.command(|tx| {
            let cx = &mut tx.cx();
            let members =
                cx.view().0.identities()?.into_iter().filter(|it| !is_relays_name(&it.name));
            members.map(|identity| describe(cx, &identity)).collect()
        })
    }

    /// Suspends, resumes or removes a person. The first and the last also void the invites of that name.
    pub fn set_state(&mut self, name: &str, state: PersonState) -> Result<Person> {
        self.command(|tx| {
            tx.state.secrets.root_key()?;
            let found = tx.cx().view().0.find(name)?.filter(|it| !is_relays_name(&it.name));
            let identity = found.ok_or_else(|| unknown(name))?;
            match tx.cx().view().state(&identity)? {
                present if present == state => {}
                PersonState::Removed => {
                    let name = name::printable(&identity.name);
                    let error = ErrorKind::NotPermitted
                        .because(format!("{name} has been removed, which is final"));
                    return Err(error.about(name).with_remedy(Remedy::ReplaceKeys));
                }
                _ => tx.directory().sign_as_root(REFERENCES, |draft| match state {
                    PersonState::Removed => draft.withdraw(identity.top(), &[]),
                    _ => draft.suspend(&identity, state == PersonState::Suspended),
                })?,
            }
            if state != PersonState::Active {
                tx.enrolment().void_invites_of(&identity.name)?;
            }
            describe(&mut tx.cx(), &identity)
        })
    }
}

pub(super) fn unknown(name: &str) -> Error {
    let name = name::printable(name);
    let error =
        ErrorKind::UnknownIdentity.because(format!("`{name}` has not joined this organisation"));
    error.about(name).with_remedy(Remedy::ListPeople)
}

fn describe(cx: &mut Context<'_, '_>, identity: &Identity) -> Result<Person> {
    let (looks_like, view) = (cx.names()?.original_of(&identity.name)?, cx.view());
    let authority = view.authority(identity)?;
    Ok(Person {
        identity: name::sanitised(&identity.name),
        state: view.state(identity)?,
        devices: authority
            .map_or(Ok(0), |key| view.devices(identity, key).map(|devices| devices.len()))?,
        fingerprint: authority.map(fingerprint).unwrap_or_default(),
        looks_like: looks_like.map(|it| name::sanitised(&it)),
    })
}
