//! Writing results as JSON, which is the cheapest way to get many values to a page.
//!
//! Names are in camel case. A time is `{"$date": milliseconds}` and bytes are `{"$bytes": base64}`, which the page revives.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use wasm_bindgen::JsValue;

/// What can be a result.
pub(crate) trait ToJson {
    fn write(&self, out: &mut String);

    /// Writes a list of such values.
    fn write_all(items: &[Self], out: &mut String)
    where
        Self: Sized,
    {
        out.push('[');
        for (at, item) in items.iter().enumerate() {
            out.push_str(if at == 0 { "" } else { "," });
            item.write(out);
        }
        out.push(']');
    }
}

/// An object with these fields, whose names are in snake case.
pub(crate) struct Object<'a>(pub(crate) &'a [(&'a str, &'a dyn ToJson)]);

pub(crate) fn to_js(value: &(impl ToJson + ?Sized)) -> JsValue {
    let mut out = String::new();
    value.write(&mut out);
    out.into()
}

/// An [`Object`] of variables, or of `name: value`.
macro_rules! object {
    ($($name:ident $(: $value:expr)?),* $(,)?) => {
        $crate::json::Object(&[$((stringify!($name), &$crate::json::object!(@ $name $($value)?))),*])
    };
    (@ $name:ident) => { $name };
    (@ $name:ident $value:expr) => { $value };
}

/// Writes structs as objects with these of their fields.
macro_rules! records {
    ($($type:ty { $($field:ident),* })*) => {$(
        impl $crate::json::ToJson for $type {
            fn write(&self, out: &mut String) {
                $crate::json::object!($($field: self.$field),*).write(out);
            }
        }
    )*};
}

/// Writes values as the text that they print as.
macro_rules! texts {
    ($($type:ty),*) => {$(
        impl $crate::json::ToJson for $type {
            fn write(&self, out: &mut String) {
                self.to_string().write(out);
            }
        }
    )*};
}

/// Writes enums without data as their variant's name.
macro_rules! names {
    ($($type:ty),*) => {$(
        impl $crate::json::ToJson for $type {
            fn write(&self, out: &mut String) {
                let mut name = format!("{self:?}");
                name.get_mut(..1).into_iter().for_each(str::make_ascii_lowercase);
                name.write(out);
            }
        }
    )*};
}

pub(crate) use {names, object, records, texts};

macro_rules! literals {
    ($($type:ty),*) => {$(
        impl ToJson for $type {
            fn write(&self, out: &mut String) {
                let _ = write!(out, "{self}");
            }
        }
    )*};
}

literals!(bool, u32, u64, usize);

impl ToJson for u8 {
    fn write(&self, out: &mut String) {
        u32::from(*self).write(out);
    }

    fn write_all(bytes: &[Self], out: &mut String) {
        Object(&[("$bytes", &BASE64_STANDARD.encode(bytes))]).write(out);
    }
}

impl ToJson for () {
    fn write(&self, out: &mut String) {
        out.push_str("null");
    }
}

impl ToJson for str {
    fn write(&self, out: &mut String) {
        out.push_str(&serde_json::to_string(self).unwrap_or_default());
    }
}

impl ToJson for String {
    fn write(&self, out: &mut String) {
        self.as_str().write(out);
    }
}

impl ToJson for SystemTime {
    fn write(&self, out: &mut String) {
        Object(&[("$date", &self.duration_since(Self::UNIX_EPOCH).unwrap_or_default())]).write(out);
    }
}

/// In milliseconds.
impl ToJson for Duration {
    fn write(&self, out: &mut String) {
        let _ = write!(out, "{}", self.as_millis());
    }
}

impl<T: ToJson + ?Sized> ToJson for &T {
    fn write(&self, out: &mut String) {
        T::write(self, out);
    }
}

impl<T: ToJson> ToJson for Option<T> {
    fn write(&self, out: &mut String) {
        match self {
            Some(value) => value.write(out),
            None => ().write(out),
        }
    }
}

impl<T: ToJson> ToJson for [T] {
    fn write(&self, out: &mut String) {
        T::write_all(self, out);
    }
}

impl<T: ToJson> ToJson for Vec<T> {
    fn write(&self, out: &mut String) {
        T::write_all(self, out);
    }
}

impl ToJson for Object<'_> {
    fn write(&self, out: &mut String) {
        out.push('{');
        for (at, (name, value)) in self.0.iter().enumerate() {
            out.push_str(if at == 0 { "\"" } else { ",\"" });
            let mut words = name.split('_');
            out.push_str(words.next().unwrap_or_default());
            for mut letters in words.map(str::chars) {
                out.extend(letters.next().map(|first| first.to_ascii_uppercase()));
                out.push_str(letters.as_str());
            }
            out.push_str("\":");
            value.write(out);
        }
        out.push('}');
    }
}
