//! Turning the library's values into those that cross the boundary, and back.
//!
//! Numbers cross as signed ones, which is what all three languages use. Ids cross as their text.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use ampoule::{ChannelId, FactId, GroupId, MemberId, MessageId, MessageRef, Position};

use crate::error::{Result, invalid};

/// The longest time that crosses: 1,000 years. A group's admin may state more than Python's `timedelta` holds.
const MAX_TIME_SPAN: Duration = Duration::from_secs(1000 * 365 * 24 * 60 * 60);

/// The form in which a `T` of the library crosses the boundary.
pub(crate) trait Mirror<T> {
    fn mirror(value: T) -> Self;
}

/// A file or folder.
pub struct FilePath(pub(crate) PathBuf);

uniffi::custom_type!(FilePath, String, {
    lower: |path| path.0.to_string_lossy().into_owned(),
    try_lift: |text| Ok(FilePath(text.into())),
});

/// A length of time. It crosses as seconds, since Swift would trap on a `Duration` that is negative or infinite.
#[derive(Clone, Copy)]
pub struct TimeSpan(pub(crate) Duration);

uniffi::custom_type!(TimeSpan, f64, {
    lower: |span| span.0.min(MAX_TIME_SPAN).as_secs_f64(),
    try_lift: |seconds| {
        let span = Duration::try_from_secs_f64(seconds.clamp(-1.0, MAX_TIME_SPAN.as_secs_f64()));
        Ok(TimeSpan(span.map_err(|_| invalid(format!("a time cannot be {seconds} seconds")))?))
    },
});

/// Mirrors the result of a call of the library.
pub(crate) fn mirrored<T, M: Mirror<T>>(result: ampoule::Result<T>) -> Result<M> {
    Ok(M::mirror(result?))
}

/// The argument `name` as the unsigned number that the library takes.
pub(crate) fn unsigned<T: TryFrom<i64>>(name: &str, number: impl Into<i64>) -> Result<T> {
    let number = number.into();
    T::try_from(number).map_err(|_| invalid(format!("{name} cannot be {number}")))
}

/// Declares a record with some of the fields of the library's type of that name, or of the one after `from`.
macro_rules! record {
    ($(#[$meta:meta])* $name:ident { $($fields:tt)* }) => {
        $crate::convert::record!($(#[$meta])* $name from $name { $($fields)* });
    };
    ($(#[$meta:meta])* $name:ident from $source:ident {
        $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, uniffi::Record)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }

        impl $crate::convert::Mirror<ampoule::$source> for $name {
            fn mirror(value: ampoule::$source) -> Self {
                Self { $($field: $crate::convert::Mirror::mirror(value.$field),)* }
            }
        }
    };
}

/// Lets an enum of the library cross as it is. A test checks that no variant is missing.
macro_rules! plain_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident,)* }) => {
        #[uniffi::remote(Enum)]
        $(#[$meta])*
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)*
        }

        $crate::convert::unchanged!($name);
    };
}

/// Says that these types cross as they are.
macro_rules! unchanged {
    ($($type:ty),*) => {$(
        impl $crate::convert::Mirror<$type> for $type {
            fn mirror(value: Self) -> Self {
                value
            }
        }
    )*};
}

macro_rules! ids {
    ($($(#[$meta:meta])* $name:ident is $what:literal,)*) => {$(
        uniffi::custom_type!($(#[$meta])* $name, String, {
            remote,
            lower: |id| id.to_string(),
            try_lift: |text| Ok(parse_id($what, &text)?),
        });
        unchanged!($name);
    )*};
}

macro_rules! numbers {
    ($($unsigned:ty as $signed:ty),*) => {$(
        impl Mirror<$unsigned> for $signed {
            fn mirror(value: $unsigned) -> Self {
                value.try_into().unwrap_or(Self::MAX)
            }
        }
    )*};
}

pub(crate) use {plain_enum, record, unchanged};

unchanged!((), bool, u8, String, SystemTime);
numbers!(u64 as i64, usize as i32, u32 as i32);
ids! {
    /// A group's id, which is the same on every device.
    GroupId is "a group's id",
    /// A channel's id, which is the same on every device.
    ChannelId is "a channel's id",
    /// A member's id, which is the same on every device, whatever the member is called there.
    MemberId is "a member's id",
    /// A message's id. It is unique only together with its sender.
    MessageId is "a message's id",
    /// The name by which a message is answered, edited, deleted or reacted to.
    MessageRef is "a message's `reference`",
    /// A place in a channel. Its text has no meaning to an app, and does not sort.
    Position is "a position",
    /// The id of a fact in a group's journal.
    FactId is "a fact's id",
}

impl<T, M: Mirror<T>> Mirror<Option<T>> for Option<M> {
    fn mirror(value: Option<T>) -> Self {
        value.map(M::mirror)
    }
}

impl<T, M: Mirror<T>> Mirror<Vec<T>> for Vec<M> {
    fn mirror(values: Vec<T>) -> Self {
        values.into_iter().map(M::mirror).collect()
    }
}

/// The error does not repeat the text, which may be a message that was passed in the wrong place.
fn parse_id<T: FromStr>(what: &str, text: &str) -> Result<T> {
    text.parse().map_err(|_| invalid(format!("that is not {what}")))
}
