//! Two things about the directory's names that must be quick to ask: which look alike, and on which the root has ruled.
//!
//! Names look alike if they have one skeleton, as Unicode's UTS 39 defines that. The first release kept no such index,
//! so it is built from the directory when it is first needed.

use ampoule_ascp::{Filed, fold};
use ampoule_jose::Thumbprint;
use unicode_normalization::UnicodeNormalization;
use unicode_security::skeleton;

use crate::Result;
use crate::directory::DirectoryView;
use crate::home::Tables;

const IS_BUILT: &[u8] = b"~K";
/// The hash of a skeleton to the first name that had it.
const SKELETON: &[u8] = b"~k";
/// Each folded name that has been suspended, removed or given new keys.
const RULED_ON: &[u8] = b"~P";

pub(crate) struct NameIndex<'a, 't> {
    tables: &'a mut Tables<'t>,
    root: Thumbprint,
}

impl<'a, 't> NameIndex<'a, 't> {
    pub(crate) fn open(tables: &'a mut Tables<'t>, root: Thumbprint) -> Result<Self> {
        let mut index = Self { tables, root };
        if index.tables.meta.get(IS_BUILT)?.is_none() {
            index.tables.meta.put(IS_BUILT, [])?;
            for identity in index.directory().0.identities()? {
                index.add(&identity.name)?;
                if identity.rebound || index.directory().0.ruling(&identity)?.is_some() {
                    index.tables.meta.put(ruling_row(&identity.name), [])?;
                }
            }
        }
        Ok(index)
    }

    /// Takes what an entry of the directory has changed.
    pub(crate) fn update(
        tables: &'a mut Tables<'t>,
        root: Thumbprint,
        filed: &Filed,
    ) -> Result<()> {
        if filed.enrolled.is_empty() && filed.ruled_on.is_empty() {
            return Ok(());
        }
        let mut index = Self::open(tables, root)?;
        filed.enrolled.iter().try_for_each(|name| index.add(name))?;
        for id in &filed.ruled_on {
            if let Some(identity) = index.directory().0.identity(*id)? {
                index.tables.meta.put(ruling_row(&identity.name), [])?;
            }
        }
        Ok(())
    }

    /// An earlier identity's name that `name` could be taken for.
    pub(crate) fn original_of(&self, name: &str) -> Result<Option<String>> {
        for row in skeleton_rows(name) {
            if let Some(first) =
                self.tables.meta.load::<String>(&row)?.filter(|first| fold(first) != fold(name))
            {
                return Ok(Some(first));
            }
        }
        Ok(None)
    }

    /// Whether the root has ever suspended, removed or replaced the keys of this name.
    pub(crate) fn is_ruled_on(&self, name: &str) -> Result<bool> {
        Ok(self.tables.meta.get(&ruling_row(name))?.is_some())
    }

    fn add(&mut self, name: &str) -> Result<()> {
        for row in skeleton_rows(name) {
            if self.tables.meta.get(&row)?.is_none() {
                self.tables.meta.save(&row, &name)?;
            }
        }
        Ok(())
    }

    fn directory(&mut self) -> DirectoryView<'_, 't> {
        DirectoryView::new(&mut self.tables.directory, self.root)
    }
}

/// A name has two skeletons, since names are compared without case and letters look alike with it: `I` passes for `l`,
/// and `i` does not.
fn skeleton_rows(name: &str) -> [Vec<u8>; 2] {
    let name: String = name.nfkc().collect();
    let flatten = |text: &str| fold(&skeleton(text).collect::<String>());
    [fold(&name), flatten(&name)]
        .map(|it| [SKELETON, &blake3::hash(flatten(&it).as_bytes()).as_bytes()[..16]].concat())
}

fn ruling_row(name: &str) -> Vec<u8> {
    [RULED_ON, fold(name).as_bytes()].concat()
}
