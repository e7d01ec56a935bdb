//! What a device or a kit shows a relay that does not know it.

use ampoule_alsp::{Closed, Code};
use ampoule_ascp::Envelope;

use super::Directory;
use crate::Result;
use crate::device::context::Stage;

/// Set while the relay may be of the first release, which takes only the entry by which a kit declared a device.
const SHOWS_ONE_ENTRY: &[u8] = b"~I";

impl Directory<'_, '_> {
    /// The entries that lead from the root to the key of this session, one to a line, if this home has them.
    pub(crate) fn credentials(&mut self) -> Result<Option<String>> {
        let (identity, profile) = (self.cx.identity().to_owned(), &*self.cx.profile);
        if self.cx.kit.is_none()
            && profile.introduction.is_some()
            && self.cx.tables.meta.get(SHOWS_ONE_ENTRY)?.is_some()
        {
            return Ok(profile.introduction.clone());
        }
        let certificate = match (self.cx.kit, profile.certificate) {
            (Some(kit), _) if !kit.rehearsal => {
                self.view().session_certificate(&identity, &kit.key.public())?
            }
            (None, Some(id)) => self.view().0.certificate(id)?.filter(|it| it.ended.is_none()),
            _ => None,
        };
        let Some((own, organisation)) = certificate.zip(self.state.organisation.as_ref()) else {
            return Ok(None);
        };
        let Some(log) = organisation.references else { return Ok(None) };
        let ids = [&[own.identity.id], &own.ancestors[..], &[own.id]].concat();
        let signers = [&[organisation.root; 2], &own.ancestors[..]].concat();
        let mut entries = vec![String::new(); ids.len()];
        self.cx.tables.logs.scan(log, 0, None, &mut |_, entry| {
            let Ok(envelope) = Envelope::parse(&entry.payload, log) else { return true };
            for (at, found) in entries.iter_mut().enumerate() {
                if found.is_empty()
                    && envelope.signer() == signers[at]
                    && envelope.declares(ids[at])
                {
                    *found = String::from_utf8_lossy(&entry.payload).into_owned();
                }
            }
            entries.iter().any(String::is_empty)
        })?;
        entries.dedup();
        Ok(Some(entries.join("\n")))
    }

    /// What it means that a session has ended like this. A device or a relay of the first release takes credentials for
    /// a bad invite.
    pub(crate) fn interpret(&mut self, why: Closed) -> Result<Closed> {
        let Closed::Refused(fault) = &why else { return Ok(why) };
        let (profile, meta) = (&*self.cx.profile, &mut self.cx.tables.meta);
        let has_shown_one = profile.introduction.is_some() && meta.get(SHOWS_ONE_ENTRY)?.is_some();
        if has_shown_one {
            meta.remove(SHOWS_ONE_ENTRY)?;
        }
        if fault.code != Code::Unauthorized || profile.stage == Stage::Joining {
            Ok(why)
        } else if self.cx.kit.is_none() && profile.introduction.is_some() && !has_shown_one {
            meta.put(SHOWS_ONE_ENTRY, [])?;
            Ok(Closed::Refused(Code::ReAuthRequired.fatal("it takes credentials in another form")))
        } else {
            Ok(Closed::Unknown)
        }
    }
}
