//! The classes of handles, their methods, and the functions.
//!
//! Four rules make them read as Python:
//!
//! - A parameter with a default is keyword-only.
//! - A method that takes nothing, returns at once and cannot fail is a property, unless it opens a stream.
//! - A class with `ready` and `take` is an asynchronous iterator, and those two are private.
//! - A class with `close` is an asynchronous context manager, and so is each call that makes one.

use anyhow::Result;
use uniffi_bindgen::ComponentInterface;
use uniffi_bindgen::interface::{
    Argument, AsType, Callable, Constructor, Function, Method, Object, Type,
};

use super::codecs::writer;
use super::source::Source;
use super::types::{accepted, annotation, default, label, passing};

/// Writes calls, and collects the library's functions that they use.
pub struct Calls<'a> {
    interface: &'a ComponentInterface,
    /// A statement for each of those. They come last, since they name the classes.
    bindings: Vec<String>,
}

impl<'a> Calls<'a> {
    pub fn new(interface: &'a ComponentInterface) -> Self {
        Self { interface, bindings: Vec::new() }
    }

    pub fn declare_class(&mut self, source: &mut Source, object: &Object) -> Result<()> {
        let base = match method(object, "take").and_then(Method::return_type) {
            Some(Type::Optional { inner_type }) => format!("Stream[{:?}]", annotation(inner_type)?),
            _ if method(object, "close").is_some() => "Closing".to_owned(),
            _ => "Handle".to_owned(),
        };
        let (clone, free) = (object.ffi_object_clone().name(), object.ffi_object_free().name());
        source.export(object.name());
        source.block(format!("class {}(_handles.{base})", object.name()), |source| {
            source.docstring(object.docstring());
            source
                .line(format!("\n__slots__ = ()\n_counting = _ffi.Counting({clone:?}, {free:?})"));
            for constructor in object.constructors() {
                self.declare_constructor(source, object, constructor)?;
            }
            object.methods().into_iter().try_for_each(|it| self.declare_method(source, object, it))
        })
    }

    pub fn declare_function(&mut self, source: &mut Source, function: &Function) -> Result<()> {
        let call = self.call(function, None)?;
        source.export(function.name());
        let head = head(function.name(), None, function)?;
        define(source, &head, function.docstring(), &format!("return {call}"));
        Ok(())
    }

    pub fn declare_repr(&mut self, source: &mut Source, of: &Type, display: &Method) -> Result<()> {
        let call = self.call(display, Some(of))?;
        define(source, "\ndef __repr__(self) -> str", None, &format!("return {call}"));
        Ok(())
    }

    pub fn bind(self, source: &mut Source) {
        let version = self.interface.uniffi_contract_version();
        source.line(format!("\n\n_ffi.prepare({version}, _read_AmpouleError, UnexpectedError)"));
        self.bindings.into_iter().for_each(|binding| source.line(binding));
    }

    fn declare_constructor(
        &mut self,
        source: &mut Source,
        object: &Object,
        constructor: &Constructor,
    ) -> Result<()> {
        let (name, call) = (constructor.name(), self.call(constructor, None)?);
        let (head, body) = if constructor.is_primary_constructor() {
            let parameters = parameters(Some("self"), &constructor.arguments())?;
            (format!("def __init__({parameters}) -> None"), format!("self._take_over({call})"))
        } else if method(object, "close").is_some() {
            let parameters = parameters(Some("cls"), &constructor.arguments())?;
            let result = format!("_handles.Opening[{}]", object.name());
            let body = format!("return _handles.Opening({})", call.trim_start_matches("await "));
            (format!("@classmethod\ndef {name}({parameters}) -> {result}"), body)
        } else {
            let head = head(name, Some("cls"), constructor)?;
            (format!("@classmethod\n{head}"), format!("return {call}"))
        };
        define(source, &format!("\n{head}"), constructor.docstring(), &body);
        Ok(())
    }

    fn declare_method(&mut self, source: &mut Source, object: &Object, it: &Method) -> Result<()> {
        let is_private = is_stream(object) && ["ready", "take"].contains(&it.name());
        let name = format!("{}{}", if is_private { "_" } else { "" }, it.name());
        let is_property = !it.is_async()
            && !it.throws()
            && it.arguments().is_empty()
            && it.return_type().is_some_and(|result| !self.is_stream_type(result));
        let decorator = if is_property { "@property\n" } else { "" };
        let head = format!("\n{decorator}{}", head(&name, Some("self"), it)?);
        let call = self.call(it, Some(&object.as_type()))?;
        define(source, &head, it.docstring(), &format!("return {call}"));
        Ok(())
    }

    /// Binds the library's function, and returns the expression that calls it.
    fn call(&mut self, callable: &impl Callable, receiver: Option<&Type>) -> Result<String> {
        let arguments = callable.arguments();
        let arguments = arguments.iter().map(|it| (it.name(), it.as_type()));
        let (mut names, mut described) = (Vec::new(), Vec::new());
        for (name, type_) in receiver.map(|it| ("self", it.clone())).into_iter().chain(arguments) {
            let writer = writer(&type_, self.interface)?;
            described.push(format!("({name:?}, {writer}, {:?})", passing(&type_)));
            names.push(name);
        }
        let result = match callable.return_type() {
            Some(type_) => format!("_read_{}, {:?}", label(type_)?, passing(type_)),
            None => r#"_ffi.read_nothing, "nothing""#.to_owned(),
        };
        let (class, wait) =
            if callable.is_async() { ("AsyncFunction", "await ") } else { ("Function", "") };
        let (symbol, described) = (callable.ffi_func().name(), described.join(", "));
        self.bindings
            .push(format!("_{symbol} = _ffi.{class}({symbol:?}, [{described}], {result})"));
        Ok(format!("{wait}_{symbol}({})", names.join(", ")))
    }

    fn is_stream_type(&self, type_: &Type) -> bool {
        let Type::Object { name, .. } = type_ else { return false };
        self.interface.get_object_definition(name).is_some_and(is_stream)
    }
}

fn is_stream(object: &Object) -> bool {
    method(object, "take").is_some()
}

fn method<'a>(object: &'a Object, name: &str) -> Option<&'a Method> {
    object.methods().into_iter().find(|method| method.name() == name)
}

fn define(source: &mut Source, head: &str, docstring: Option<&str>, body: &str) {
    source.block(head, |source| {
        source.docstring(docstring);
        source.line(body);
    });
}

fn head(name: &str, receiver: Option<&str>, callable: &impl Callable) -> Result<String> {
    let keyword = if callable.is_async() { "async def" } else { "def" };
    let result = callable.return_type().map_or(Ok("None".to_owned()), annotation)?;
    Ok(format!("{keyword} {name}({}) -> {result}", parameters(receiver, &callable.arguments())?))
}

fn parameters(receiver: Option<&str>, arguments: &[&Argument]) -> Result<String> {
    let (mut required, mut optional) = (Vec::from_iter(receiver.map(str::to_owned)), Vec::new());
    for argument in arguments {
        let parameter = format!("{}: {}", argument.name(), accepted(&argument.as_type())?);
        match argument.default_value() {
            Some(value) => optional.push(format!("{parameter} = {}", default(value)?)),
            None => required.push(parameter),
        }
    }
    let star = (!optional.is_empty()).then(|| "*".to_owned());
    Ok(required.into_iter().chain(star).chain(optional).collect::<Vec<_>>().join(", "))
}
