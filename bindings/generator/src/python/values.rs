//! The classes of values: ids, records, enums and errors.

use anyhow::Result;
use heck::{ToKebabCase, ToShoutySnakeCase};
use uniffi_bindgen::ComponentInterface;
use uniffi_bindgen::interface::{AsType, Enum, Field, Record, Type};

use super::calls::Calls;
use super::source::Source;
use super::types::{accepted, annotation, default, variant_class};

/// The record that every error has. In Python its fields are the exception's own.
pub const ERROR_DETAILS: &str = "ErrorDetails";

const ERROR_BODY: &str = r#"
def __init__(self, text: str, subject: str | None = None, remedies: Sequence[Remedy] = ()) -> None:
    super().__init__(text)
    self.subject = subject
    """The group, channel, identity, device, fact, address or path that it is about."""
    self.remedies = list(remedies)
    """The calls that lead on from here, in the order in which to make them.""""#;

pub fn declare(
    source: &mut Source,
    calls: &mut Calls,
    interface: &ComponentInterface,
) -> Result<()> {
    for type_ in interface.iter_local_types() {
        if let Type::Custom { name, .. } = type_
            && annotation(type_)? == *name
        {
            source.export(name);
            source.line(format!("{name}: TypeAlias = str"));
            source.docstring(
                interface.get_custom_type_definition(name).and_then(|it| it.docstring()),
            );
        }
    }
    for enum_ in interface.enum_definitions() {
        source.export(enum_.name());
        if interface.is_name_used_as_error(enum_.name()) {
            declare_errors(source, enum_);
        } else if enum_.is_flat() {
            declare_plain_enum(source, enum_);
        } else {
            declare_variants(source, enum_)?;
        }
    }
    let records = interface.record_definitions().iter();
    records
        .filter(|it| it.name() != ERROR_DETAILS)
        .try_for_each(|it| declare_record(source, calls, it))
}

fn declare_errors(source: &mut Source, errors: &Enum) {
    source.block(format!("class {}(Exception)", errors.name()), |source| {
        source.docstring(errors.docstring());
        source.line(ERROR_BODY);
    });
    for variant in errors.variants() {
        let class = variant_class(errors, variant);
        source.export(&class);
        source.block(format!("class {class}({})", errors.name()), |source| {
            source.docstring(variant.docstring());
            source.line("\n__module__ = \"ampoule\"");
        });
    }
}

fn declare_plain_enum(source: &mut Source, enum_: &Enum) {
    source.block(format!("class {}(enum.Enum)", enum_.name()), |source| {
        source.docstring(enum_.docstring());
        for variant in enum_.variants() {
            let name = variant.name();
            source.line(format!("\n{} = {:?}", name.to_shouty_snake_case(), name.to_kebab_case()));
            source.docstring(variant.docstring());
        }
    });
}

/// A base class with a subclass for each variant, so that `match` and `isinstance` tell them apart.
fn declare_variants(source: &mut Source, enum_: &Enum) -> Result<()> {
    let classes: Vec<_> = enum_.variants().iter().map(|it| variant_class(enum_, it)).collect();
    let doc = format!(
        "{}\n\nIt is one of {}.",
        enum_.docstring().unwrap_or_default(),
        classes.join(", ")
    );
    source.block(format!("class {}", enum_.name()), |source| {
        source.docstring(Some(&doc));
        source.line("\n__slots__ = ()");
    });
    for (variant, class) in enum_.variants().iter().zip(&classes) {
        source.export(class);
        source.line("@dataclasses.dataclass(slots=True)");
        source.block(format!("class {class}({})", enum_.name()), |source| {
            source.docstring(Some(&with_attributes(variant.docstring(), variant.fields())));
            declare_fields(source, variant.fields())
        })?;
    }
    Ok(())
}

fn declare_record(source: &mut Source, calls: &mut Calls, record: &Record) -> Result<()> {
    let display = record.uniffi_trait_methods().display_fmt;
    let repr = if display.is_some() { ", repr=False" } else { "" };
    source.export(record.name());
    source.line(format!("@dataclasses.dataclass(slots=True{repr})"));
    source.block(format!("class {}", record.name()), |source| {
        source.docstring(Some(&with_attributes(record.docstring(), record.fields())));
        declare_fields(source, record.fields())?;
        display.map_or(Ok(()), |method| calls.declare_repr(source, &record.as_type(), &method))
    })
}

/// A class's docstring with those of its fields, which `help` would not show otherwise.
fn with_attributes(docstring: Option<&str>, fields: &[Field]) -> String {
    let line = |field: &Field| {
        format!(
            "\n    {}: {}",
            field.name(),
            field.docstring().unwrap_or_default().replace('\n', " ")
        )
    };
    let heading = if fields.is_empty() { "" } else { "\n\nAttributes:" };
    format!(
        "{}{heading}{}",
        docstring.unwrap_or_default(),
        fields.iter().map(line).collect::<String>()
    )
}

/// A field with a default belongs to a record that goes to Rust, and so takes each form that is accepted.
fn declare_fields(source: &mut Source, fields: &[Field]) -> Result<()> {
    for field in fields {
        let (name, type_) = (field.name(), field.as_type());
        source.line(match field.default_value() {
            Some(value) => format!("\n{name}: {} = {}", accepted(&type_)?, default(value)?),
            None => format!("\n{name}: {}", annotation(&type_)?),
        });
        source.docstring(field.docstring());
    }
    Ok(())
}
