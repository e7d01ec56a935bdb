//! The Python module of the bindings, on UniFFI's description of the library and its calling convention.
//!
//! UniFFI's own Python has variants that no type checker can narrow, and decodes through several calls for each field, which
//! costs a backlog more than syncing it does. This one is strictly typed, and decodes each record in one function.
//! What does not depend on the interface is written by hand, in the package's `_ffi.py` and `_handles.py`.

mod calls;
mod codecs;
mod source;
mod types;
mod values;

use anyhow::Result;
use source::Source;
use uniffi_bindgen::ComponentInterface;

const PREAMBLE: &str = r#""""Ampoule's API. This file is generated from the Rust crate of the bindings."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from .. import _ffi, _handles
from .. import _writers as _w
from .._ffi import F64 as _f64
from .._ffi import I32 as _i32
from .._ffi import I64 as _i64
from .._ffi import TIME as _time
from .._ffi import U64 as _u64
"#;

/// The whole module.
pub fn module(interface: &ComponentInterface) -> Result<String> {
    let (mut source, mut calls) = (Source::new(PREAMBLE), calls::Calls::new(interface));
    values::declare(&mut source, &mut calls, interface)?;
    for object in interface.object_definitions() {
        calls.declare_class(&mut source, object)?;
    }
    // `_ffi.py` binds the internal ones itself.
    for function in
        interface.function_definitions().iter().filter(|it| !it.name().starts_with("internal_"))
    {
        calls.declare_function(&mut source, function)?;
    }
    codecs::declare(&mut source, interface)?;
    calls.bind(&mut source);
    Ok(source.finish())
}
