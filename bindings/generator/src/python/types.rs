//! How each of UniFFI's types looks in Python.

use anyhow::{Result, bail};
use uniffi_bindgen::interface::{DefaultValue, Enum, Literal, Type, Variant};

/// The annotation of a value that comes from Rust.
pub fn annotation(type_: &Type) -> Result<String> {
    Ok(match type_ {
        Type::Boolean => "bool".into(),
        Type::Int32 | Type::Int64 => "int".into(),
        Type::String => "str".into(),
        Type::Bytes => "bytes".into(),
        Type::Timestamp => "datetime".into(),
        Type::Optional { inner_type } => format!("{} | None", annotation(inner_type)?),
        Type::Sequence { inner_type } => format!("list[{}]", annotation(inner_type)?),
        Type::Custom { name, .. } if name == "FilePath" => "Path".into(),
        Type::Custom { name, .. } if name == "TimeSpan" => "timedelta".into(),
        Type::Custom { name, .. }
        | Type::Object { name, .. }
        | Type::Record { name, .. }
        | Type::Enum { name, .. } => name.clone(),
        other => bail!("the Python back end lacks {other:?}"),
    })
}

/// The annotation of a value that goes to Rust, which may take more forms.
pub fn accepted(type_: &Type) -> Result<String> {
    Ok(match type_ {
        Type::Optional { inner_type } => format!("{} | None", accepted(inner_type)?),
        Type::Sequence { inner_type } => format!("Sequence[{}]", accepted(inner_type)?),
        Type::Custom { name, .. } if name == "FilePath" => "str | PathLike[str]".into(),
        Type::Object { name, .. } if name == "Home" => "Home | str | PathLike[str]".into(),
        other => annotation(other)?,
    })
}

/// How a value is passed by itself: as a number, by its letter in `struct`, or in a buffer.
pub fn passing(type_: &Type) -> &'static str {
    match type_ {
        Type::Boolean => "b",
        Type::Int32 => "i",
        Type::Int64 => "q",
        Type::Float64 => "d",
        Type::Object { .. } => "Q",
        Type::String => "text",
        Type::Custom { builtin, .. } => passing(builtin),
        _ => "buffer",
    }
}

/// A type's name as a part of an identifier.
pub fn label(type_: &Type) -> Result<String> {
    Ok(match type_ {
        Type::Optional { inner_type } => format!("optional_{}", label(inner_type)?),
        Type::Sequence { inner_type } => format!("list_of_{}", label(inner_type)?),
        Type::Int32 => "i32".into(),
        Type::Int64 => "i64".into(),
        other => annotation(other)?,
    })
}

pub fn default(value: &DefaultValue) -> Result<String> {
    Ok(match value {
        DefaultValue::Literal(Literal::None) => "None".into(),
        DefaultValue::Literal(Literal::Boolean(true)) => "True".into(),
        DefaultValue::Literal(Literal::Boolean(false)) => "False".into(),
        DefaultValue::Literal(Literal::Int(number, ..)) => number.to_string(),
        DefaultValue::Literal(Literal::UInt(number, ..)) => number.to_string(),
        DefaultValue::Literal(Literal::String(text)) => format!("{text:?}"),
        DefaultValue::Literal(Literal::EmptySequence) => "()".into(),
        other => bail!("the Python back end lacks the default {other:?}"),
    })
}

/// The class of a variant that has data: `MessageEvent` for `Event::Message`, and `BusyError` for `AmpouleError::Busy`.
pub fn variant_class(of: &Enum, variant: &Variant) -> String {
    format!("{}{}", variant.name(), of.name().trim_start_matches("Ampoule"))
}
