//! A call's arguments. No error repeats a value, which may be a secret.

use std::str::FromStr;

use ampoule_engine::kit::Kit;
use ampoule_engine::{
    AttachmentDraft, Content, DeviceTransaction, Draft, Error, ErrorKind, MemberId, MessagePath,
    Page, Picture, Result,
};
use ampoule_journal::{ChannelId, GroupId, Policy, Role, SigningKey};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;
use wasm_bindgen::JsValue;

/// The fields of one JSON object, and the `Blob` that came with it.
pub(super) struct Arguments {
    fields: Value,
    pub(super) payload: JsValue,
}

/// What an argument can be read as.
pub(super) trait Argument: Sized {
    fn read(value: &Value) -> Option<Self>;
}

impl Arguments {
    pub(super) fn parse(json: &str, payload: JsValue) -> Result<Self> {
        Ok(Self { fields: serde_json::from_str(json).map_err(|_| malformed("text"))?, payload })
    }

    pub(super) fn get<T: Argument>(&self, name: &str) -> Result<T> {
        field(&self.fields, name).ok_or_else(|| malformed(name))
    }

    pub(super) fn text(&self, name: &str) -> Result<&str> {
        self.fields[name].as_str().ok_or_else(|| malformed(name))
    }

    /// A choice that is off unless it is given.
    pub(super) fn flag(&self, name: &str) -> Result<bool> {
        Ok(self.get::<Option<bool>>(name)?.unwrap_or(false))
    }

    pub(super) fn list<T: Argument>(&self, name: &str) -> Result<Vec<T>> {
        Ok(self.get::<Option<_>>(name)?.unwrap_or_default())
    }

    /// The journal that the group has now.
    pub(super) fn group(&self, tx: &mut DeviceTransaction<'_, '_>) -> Result<GroupId> {
        Ok(tx.groups().current(self.get("group")?))
    }

    pub(super) fn path(&self) -> Result<MessagePath> {
        let (group, channel) = (self.get("group")?, self.get("channel")?);
        Ok(MessagePath { group, channel, message: self.get("message")? })
    }

    /// The kit and its key, if one is given. Unlocking it takes a moment.
    pub(super) fn kit(&self) -> Result<Option<(Kit, SigningKey)>> {
        let Some(text) = self.fields["kit"]["text"].as_str() else { return Ok(None) };
        let passphrase =
            self.fields["kit"]["passphrase"].as_str().ok_or_else(|| malformed("kit"))?;
        let kit: Kit = text.parse()?;
        kit.unlock(passphrase).map(|authority| Some((kit, authority)))
    }

    pub(super) fn page(&self) -> Result<Page> {
        Ok(self.get::<Page>("page")?.with_unreadable(self.flag("withUnreadable")?))
    }

    pub(super) fn picture(&self) -> Result<Option<Picture>> {
        let picture = &self.fields["picture"];
        if picture.is_null() {
            return Ok(None);
        }
        let parts = picture["mediaType"].as_str().zip(field::<Bytes>(picture, "data"));
        let (media_type, Bytes(data)) = parts.ok_or_else(|| malformed("picture"))?;
        Picture::new(media_type, data).map(Some)
    }

    pub(super) fn draft(&self) -> Result<Draft> {
        let draft = Draft::new(self.get::<Content>("content")?);
        let draft = self.list("mentions")?.into_iter().fold(draft, Draft::mention);
        Ok(self.get::<Option<_>>("replyTo")?.into_iter().fold(draft, Draft::reply_to))
    }

    pub(super) fn attachment(&self) -> Result<AttachmentDraft> {
        let mut draft =
            AttachmentDraft::new(self.text("name")?).media_type(self.text("mediaType")?);
        draft = draft.caption(self.get::<Option<String>>("caption")?.unwrap_or_default());
        if let Some(Bytes(thumbnail)) = self.get("thumbnail")? {
            draft = draft.thumbnail(thumbnail);
        }
        draft = self.list("mentions")?.into_iter().fold(draft, AttachmentDraft::mention);
        Ok(self.get::<Option<_>>("replyTo")?.into_iter().fold(draft, AttachmentDraft::reply_to))
    }

    /// `policy` with the fields that are given. Times are given in milliseconds, and kept in seconds.
    pub(super) fn changed_policy(&self, mut policy: Policy) -> Result<Policy> {
        let seconds = |value| u64::read(value).map(|millis| millis / 1000);
        for (name, value) in self.fields["policy"].as_object().into_iter().flatten() {
            let changed = match name.as_str() {
                "keepMessages" => Option::<u64>::read(value)
                    .map(|it| policy.keep_messages = it.map(|millis| millis / 1000)),
                "recoverable" => bool::read(value).map(|it| policy.recoverable = it),
                "horizon" => seconds(value).map(|it| policy.horizon = it),
                "rekeyEvery" => seconds(value).map(|it| policy.rekey_every = it),
                "flowBudget" => Option::read(value).map(|it| policy.flow_budget = it),
                _ => None,
            };
            changed.ok_or_else(|| malformed("policy"))?;
        }
        Ok(policy)
    }
}

struct Bytes(Vec<u8>);

macro_rules! parsed {
    ($($type:ty),*) => {$(
        impl Argument for $type {
            fn read(value: &Value) -> Option<Self> {
                Self::from_str(value.as_str()?).ok()
            }
        }
    )*};
}

parsed!(ChannelId, GroupId, MemberId, ampoule_engine::MessageRef, ampoule_engine::Position, String);

impl Argument for bool {
    fn read(value: &Value) -> Option<Self> {
        value.as_bool()
    }
}

impl Argument for u64 {
    fn read(value: &Value) -> Option<Self> {
        value.as_u64()
    }
}

impl Argument for usize {
    fn read(value: &Value) -> Option<Self> {
        value.as_u64().map(|number| number.try_into().unwrap_or(Self::MAX))
    }
}

impl Argument for Bytes {
    fn read(value: &Value) -> Option<Self> {
        BASE64_STANDARD.decode(value["$bytes"].as_str()?).ok().map(Self)
    }
}

impl Argument for Role {
    fn read(value: &Value) -> Option<Self> {
        [Self::Reader, Self::Writer, Self::Admin].into_iter().find(|it| *value == it.to_string())
    }
}

impl Argument for Page {
    fn read(page: &Value) -> Option<Self> {
        let from = |name| field(page, name).zip(field(page, "limit"));
        (field(page, "first").map(Self::first))
            .or_else(|| field(page, "last").map(Self::last))
            .or_else(|| from("after").map(|(position, limit)| Self::after(position, limit)))
            .or_else(|| from("before").map(|(position, limit)| Self::before(position, limit)))
    }
}

impl Argument for Content {
    fn read(content: &Value) -> Option<Self> {
        content.as_str().map(Self::from).or_else(|| {
            let (media_type, Bytes(data)) =
                (content["mediaType"].as_str()?, field(content, "data")?);
            Some(Self::custom(media_type, data, content["fallback"].as_str()?))
        })
    }
}

impl<T: Argument> Argument for Option<T> {
    fn read(value: &Value) -> Option<Self> {
        if value.is_null() { Some(None) } else { T::read(value).map(Some) }
    }
}

impl<T: Argument> Argument for Vec<T> {
    fn read(value: &Value) -> Option<Self> {
        value.as_array()?.iter().map(T::read).collect()
    }
}

fn field<T: Argument>(object: &Value, name: &str) -> Option<T> {
    T::read(&object[name])
}

fn malformed(name: &str) -> Error {
    ErrorKind::InvalidInput.because(format!("the argument `{name}` is missing or malformed"))
}
