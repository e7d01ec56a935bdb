"""Checking Python's values, and writing them in UniFFI's encoding. No error repeats a value."""

from __future__ import annotations

import enum
import os
import struct
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from typing import TypeVar

from ._ffi import Encoder, Writer
from ._handles import Handle

T = TypeVar("T")

_EPOCH = datetime.fromtimestamp(0, UTC)

# A buffer's length is a signed number of 32 bits.
_MAX_LEN = 2**31 - 1


def wrong_type(value: object, expected: str) -> TypeError:
    return TypeError(f"expected {expected}, not {type(value).__name__}")


def checked(value: object, expected: type[T]) -> T:
    if not isinstance(value, expected):
        raise wrong_type(value, expected.__name__)
    return value


def boolean(out: Encoder, value: object) -> None:
    out.append(checked(value, bool))


def i32(out: Encoder, value: object) -> None:
    out += checked(value, int).to_bytes(4, signed=True)


def i64(out: Encoder, value: object) -> None:
    out += checked(value, int).to_bytes(8, signed=True)


def data(out: Encoder, value: object) -> None:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise wrong_type(value, "bytes")
    content = bytes(value)
    if len(out) + 4 + len(content) > _MAX_LEN:
        raise OverflowError("an argument has at most 2 GiB")
    i32(out, len(content))
    out += content


def text(out: Encoder, value: object) -> None:
    try:
        encoded = checked(value, str).encode()
    except UnicodeEncodeError:
        # That error holds the whole text.
        raise ValueError("a text or path cannot have a lone surrogate") from None
    data(out, encoded)


def path(out: Encoder, value: object) -> None:
    text(out, os.fspath(value) if isinstance(value, os.PathLike) else value)


def time(out: Encoder, value: object) -> None:
    seconds, rest = divmod(checked(value, datetime) - _EPOCH, timedelta(seconds=1))
    out += struct.pack(">qI", seconds, 1000 * rest.microseconds)


def time_span(out: Encoder, value: object) -> None:
    out += struct.pack(">d", checked(value, timedelta).total_seconds())


def optional(write: Writer) -> Writer:
    def write_optional(out: Encoder, value: object) -> None:
        out.append(value is not None)
        if value is not None:
            write(out, value)

    return write_optional


def sequence(write: Writer) -> Writer:
    def write_sequence(out: Encoder, value: object) -> None:
        # A text is iterable too, and `add("bo", …)` must not add "b" and "o".
        if isinstance(value, str | bytes) or not isinstance(value, Iterable):
            raise wrong_type(value, "a list")
        items = list(value)
        i32(out, len(items))
        for item in items:
            write(out, item)

    return write_sequence


def member(of: type[enum.Enum]) -> Writer:
    return lambda out, value: i32(out, list(of).index(checked(value, of)) + 1)


def handle(of: type[Handle]) -> Writer:
    def write_handle(out: Encoder, value: object) -> None:
        out.handles.append((len(out), checked(value, of)))
        out += bytes(8)

    return write_handle


def handle_or_path(of: type[Handle]) -> Writer:
    """For a class that can be made of a path alone."""
    make: Callable[..., Handle] = of
    write = handle(of)
    return lambda out, value: write(
        out, make(value) if isinstance(value, str | os.PathLike) else value
    )
