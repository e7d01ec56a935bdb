//! The functions that read and write values in UniFFI's buffers.
//!
//! A reader takes the bytes `b` and an offset `o`, and returns its value and the next offset.

use anyhow::{Context, Result, bail};
use uniffi_bindgen::ComponentInterface;
use uniffi_bindgen::interface::{AsType, Enum, Field, Type};

use super::source::Source;
use super::types::{annotation, label, variant_class};
use super::values::ERROR_DETAILS;

/// Declares a reader for every type, and a writer for every record and every enum with data.
pub fn declare(source: &mut Source, interface: &ComponentInterface) -> Result<()> {
    let codecs = Codecs { interface };
    for enum_ in interface.enum_definitions().iter().filter(|it| it.is_flat()) {
        source.line(format!("_all_{0} = tuple({0})", enum_.name()));
    }
    for type_ in interface.iter_local_types() {
        match type_ {
            Type::Record { name, .. } if name == ERROR_DETAILS => {}
            Type::Float64 | Type::UInt64 => {}
            _ => codecs.declare(source, type_)?,
        }
    }
    Ok(())
}

/// An expression for the writer of a type.
pub fn writer(type_: &Type, interface: &ComponentInterface) -> Result<String> {
    let is_plain = |name| interface.get_enum_definition(name).is_some_and(Enum::is_flat);
    Ok(match type_ {
        Type::Boolean => "_w.boolean".into(),
        Type::Int32 => "_w.i32".into(),
        Type::Int64 => "_w.i64".into(),
        Type::String => "_w.text".into(),
        Type::Bytes => "_w.data".into(),
        Type::Timestamp => "_w.time".into(),
        Type::Optional { inner_type } => format!("_w.optional({})", writer(inner_type, interface)?),
        Type::Sequence { inner_type } => format!("_w.sequence({})", writer(inner_type, interface)?),
        Type::Custom { name, .. } if name == "FilePath" => "_w.path".into(),
        Type::Custom { name, .. } if name == "TimeSpan" => "_w.time_span".into(),
        Type::Custom { builtin, .. } => writer(builtin, interface)?,
        Type::Object { name, .. } if name == "Home" => "_w.handle_or_path(Home)".into(),
        Type::Object { name, .. } => format!("_w.handle({name})"),
        Type::Enum { name, .. } if is_plain(name) => format!("_w.member({name})"),
        Type::Enum { name, .. } | Type::Record { name, .. } => format!("_write_{name}"),
        other => bail!("the Python back end cannot write {other:?}"),
    })
}

struct Codecs<'a> {
    interface: &'a ComponentInterface,
}

impl Codecs<'_> {
    fn declare(&self, source: &mut Source, type_: &Type) -> Result<()> {
        let (label, result) = (label(type_)?, annotation(type_)?);
        let reader = format!("\n\ndef _read_{label}(b: bytes, o: int) -> tuple[{result}, int]");
        let writer = format!("\n\ndef _write_{label}(out: _ffi.Encoder, value: object) -> None");
        match type_ {
            Type::Record { name, .. } => {
                let fields = self.fields_of(name)?;
                source.block(reader, |source| self.read_and_return(source, name, fields))?;
                source.block(writer, |source| {
                    source.line(format!("value = _w.checked(value, {name})"));
                    self.write_fields(source, fields)
                })
            }
            Type::Enum { name, .. } if self.interface.is_name_used_as_error(name) => {
                source.block(reader, |source| self.read_error(source, self.enum_(name)?))
            }
            Type::Enum { name, .. } if !self.enum_(name)?.is_flat() => {
                source.block(reader, |source| self.read_variants(source, self.enum_(name)?))?;
                source.block(writer, |source| self.write_variants(source, self.enum_(name)?))
            }
            _ => source.block(reader, |source| {
                self.read(source, "value", type_)?;
                source.line("return value, o");
                Ok(())
            }),
        }
    }

    /// Writes statements that read a value into `to`.
    fn read(&self, source: &mut Source, to: &str, type_: &Type) -> Result<()> {
        let fixed = |value: &str, len: usize| format!("{to} = {value}\no += {len}");
        let sized =
            |value: &str| format!("start = o + 4\no = start + _i32(b, o)[0]\n{to} = {value}");
        let statements = match type_ {
            Type::Boolean => fixed("b[o] != 0", 1),
            Type::Int32 => fixed("_i32(b, o)[0]", 4),
            Type::Int64 => fixed("_i64(b, o)[0]", 8),
            Type::String => sized("b[start:o].decode()"),
            Type::Bytes => sized("b[start:o]"),
            Type::Timestamp => {
                let value = fixed("datetime.fromtimestamp(seconds + nanoseconds / 1e9, UTC)", 12);
                format!("seconds, nanoseconds = _time(b, o)\n{value}")
            }
            Type::Custom { name, .. } if name == "FilePath" => sized("Path(b[start:o].decode())"),
            Type::Custom { name, .. } if name == "TimeSpan" => {
                fixed("timedelta(seconds=_f64(b, o)[0])", 8)
            }
            Type::Custom { builtin, .. } => return self.read(source, to, builtin),
            Type::Object { name, .. } => fixed(&format!("{name}._adopt(_u64(b, o)[0])"), 8),
            Type::Enum { name, .. } if self.enum_(name)?.is_flat() => {
                fixed(&format!("_all_{name}[_i32(b, o)[0] - 1]"), 4)
            }
            Type::Enum { name, .. } | Type::Record { name, .. } => {
                format!("{to}, o = _read_{name}(b, o)")
            }
            Type::Optional { inner_type } => {
                source.line(format!("{to}: {} = None\no += 1", annotation(type_)?));
                return source.block("if b[o - 1]", |source| {
                    self.read(source, &format!("{to}_given"), inner_type)?;
                    source.line(format!("{to} = {to}_given"));
                    Ok(())
                });
            }
            Type::Sequence { inner_type } => {
                source.line(format!("{to}: {} = []\no += 4", annotation(type_)?));
                return source.block("for _ in range(_i32(b, o - 4)[0])", |source| {
                    self.read(source, &format!("{to}_item"), inner_type)?;
                    source.line(format!("{to}.append({to}_item)"));
                    Ok(())
                });
            }
            other => bail!("the Python back end cannot read {other:?}"),
        };
        source.line(statements);
        Ok(())
    }

    /// The variables start with the class's name, since a type checker allows each only one type in a function.
    fn read_and_return(&self, source: &mut Source, class: &str, fields: &[Field]) -> Result<()> {
        let mut arguments = Vec::new();
        for field in fields {
            let variable = format!("{}_{}", class.trim_start_matches('_'), field.name());
            self.read(source, &variable, &field.as_type())?;
            arguments.push(variable);
        }
        source.line(format!("return {class}({}), o", arguments.join(", ")));
        Ok(())
    }

    fn read_error(&self, source: &mut Source, errors: &Enum) -> Result<()> {
        let classes: Vec<_> =
            errors.variants().iter().map(|it| variant_class(errors, it)).collect();
        source.line(format!("error = ({})[_i32(b, o)[0] - 1]\no += 4", classes.join(", ")));
        self.read_and_return(source, "error", self.fields_of(ERROR_DETAILS)?)
    }

    fn read_variants(&self, source: &mut Source, enum_: &Enum) -> Result<()> {
        source.line("variant = _i32(b, o)[0]\no += 4");
        for (variant, number) in enum_.variants().iter().zip(1..) {
            source.block(format!("if variant == {number}"), |source| {
                self.read_and_return(source, &variant_class(enum_, variant), variant.fields())
            })?;
        }
        source.line(r#"raise UnexpectedError("the library is not the one of this package")"#);
        Ok(())
    }

    fn write_variants(&self, source: &mut Source, enum_: &Enum) -> Result<()> {
        for (variant, number) in enum_.variants().iter().zip(1..) {
            source.block(
                format!("if isinstance(value, {})", variant_class(enum_, variant)),
                |source| {
                    source.line(format!("_w.i32(out, {number})"));
                    self.write_fields(source, variant.fields())?;
                    source.line("return");
                    anyhow::Ok(())
                },
            )?;
        }
        source.line(format!(r#"raise _w.wrong_type(value, "{}")"#, enum_.name()));
        Ok(())
    }

    fn write_fields(&self, source: &mut Source, fields: &[Field]) -> Result<()> {
        for field in fields {
            let writer = writer(&field.as_type(), self.interface)?;
            source.line(format!("{writer}(out, value.{})", field.name()));
        }
        Ok(())
    }

    fn enum_(&self, name: &str) -> Result<&Enum> {
        self.interface.get_enum_definition(name).with_context(|| format!("no enum {name}"))
    }

    fn fields_of(&self, name: &str) -> Result<&[Field]> {
        let record = self.interface.get_record_definition(name);
        Ok(record.with_context(|| format!("no record {name}"))?.fields())
    }
}
