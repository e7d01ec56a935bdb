//! The recovery kit, and its shares for guardians.

use ampoule::{KitFile, KitShare};
use zeroize::Zeroizing;

use crate::convert::{FilePath, mirrored, unsigned};
use crate::error::Result;

/// A recovery kit and its passphrase, which together give everything back when all devices are lost.
#[derive(uniffi::Object)]
pub struct Kit(pub(crate) KitFile);

#[uniffi::export(async_runtime = "tokio")]
impl Kit {
    /// A kit that is in a file, or that joining is to write there. Nothing is read or written yet.
    #[uniffi::constructor]
    pub fn new(path: FilePath, passphrase: String) -> Self {
        Self(KitFile::new(path.0, passphrase))
    }

    /// A kit that the app has kept as bytes. They are not looked at yet.
    #[uniffi::constructor]
    pub fn from_bytes(data: Vec<u8>, passphrase: String) -> Self {
        Self(KitFile::from_bytes(data, passphrase))
    }

    /// A new kit in memory, with which an identity can join by an invite. Store its bytes before joining.
    #[uniffi::constructor]
    pub async fn generate(link: &str, identity: &str, passphrase: String) -> Result<Self> {
        Ok(Self(KitFile::generate(&link.parse()?, identity, passphrase).await?))
    }

    /// The kit that guardians' shares give, in memory and under a new passphrase.
    #[uniffi::constructor]
    pub async fn combine(shares: Vec<String>, passphrase: String) -> Result<Self> {
        let texts = Zeroizing::new(shares);
        let shares = texts.iter().map(|text| KitShare::from_bytes(text.as_bytes()));
        let shares = shares.collect::<ampoule::Result<Vec<_>>>()?;
        Ok(Self(KitFile::combine(&shares, passphrase).await?))
    }

    /// Whether the passphrase is so short, common or repetitive that whoever finds the kit can guess it.
    pub fn has_weak_passphrase(&self) -> bool {
        self.0.has_weak_passphrase()
    }

    /// The kit's bytes, which are still locked by the passphrase.
    pub async fn to_bytes(&self) -> Result<Vec<u8>> {
        mirrored(self.0.to_bytes().await)
    }

    /// Writes the kit to a new private file. Nothing is overwritten.
    pub async fn save_as(&self, path: FilePath) -> Result<()> {
        mirrored(self.0.save_as(path.0).await)
    }

    /// The same kit in memory, under another passphrase. Copies of this one still open with the old one.
    pub async fn with_passphrase(&self, passphrase: String) -> Result<Kit> {
        Ok(Self(self.0.with_passphrase(passphrase).await?))
    }

    /// Splits it into at most 16 texts for guardians. Any that are as many as needed are the member, with no passphrase.
    pub async fn split(&self, count: i32, needed: i32) -> Result<Vec<String>> {
        let (count, needed) = (unsigned("the shares", count)?, unsigned("those needed", needed)?);
        Ok(self.0.split(count, needed).await?.iter().map(KitShare::to_string).collect())
    }
}

/// 160 random bits as text, to use in place of a kit's passphrase.
#[uniffi::export]
pub fn generate_kit_key() -> String {
    KitFile::generate_key()
}

/// An optional kit, as the library takes it.
pub(crate) fn given(kit: &Option<std::sync::Arc<Kit>>) -> Option<&KitFile> {
    kit.as_ref().map(|kit| &kit.0)
}
