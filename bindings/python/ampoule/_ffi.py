"""Calls into the Rust library, by UniFFI's calling convention.

ctypes lets go of the GIL for the length of each call, and waiting happens on the event loop.
"""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import itertools
import os
import struct
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

T = TypeVar("T")

I32: Callable[[bytes, int], tuple[int]] = struct.Struct(">i").unpack_from
I64: Callable[[bytes, int], tuple[int]] = struct.Struct(">q").unpack_from
U64: Callable[[bytes, int], tuple[int]] = struct.Struct(">Q").unpack_from
F64: Callable[[bytes, int], tuple[float]] = struct.Struct(">d").unpack_from
TIME: Callable[[bytes, int], tuple[int, int]] = struct.Struct(">qI").unpack_from

_PREFIX = "ffi_ampoule_ffi"
_FILE_NAMES = {"win32": "ampoule_ffi.dll", "darwin": "libampoule_ffi.dylib"}
_library = ctypes.CDLL(
    str(Path(__file__).parent / "_native" / _FILE_NAMES.get(sys.platform, "libampoule_ffi.so"))
)


class Counted(Protocol):
    """What holds a reference to a Rust object."""

    def _clone(self) -> int: ...


class Encoder(bytearray):
    """An argument in UniFFI's encoding, but for the references that it is to carry."""

    def __init__(self) -> None:
        super().__init__()
        self.handles: list[tuple[int, Counted]] = []
        """Each with its offset. Rust takes them over, so they are made once nothing can fail."""


Reader: TypeAlias = Callable[[bytes, int], tuple[T, int]]
Writer: TypeAlias = Callable[[Encoder, object], None]


class _Buffer(ctypes.Structure):
    _fields_ = (("capacity", ctypes.c_uint64), ("len", ctypes.c_uint64), ("data", ctypes.c_void_p))


class _Borrowed(ctypes.Structure):
    _fields_ = (("len", ctypes.c_int32), ("data", ctypes.c_char_p))


class _Status(ctypes.Structure):
    _fields_ = (("code", ctypes.c_int8), ("error", _Buffer))


_STATUS = ctypes.POINTER(_Status)
_HANDLE = ctypes.c_uint64
_THROWN = 1
_READY = 0

# For each way of passing a value: its C type, and the suffix of the functions for its futures.
_PASSING: dict[str, tuple[Any, str]] = {
    "nothing": (None, "void"),
    "b": (ctypes.c_int8, "i8"),
    "i": (ctypes.c_int32, "i32"),
    "q": (ctypes.c_int64, "i64"),
    "d": (ctypes.c_double, "f64"),
    "Q": (_HANDLE, "u64"),
    "text": (_Buffer, "rust_buffer"),
    "buffer": (_Buffer, "rust_buffer"),
}


def _bind(symbol: str, result: object, *parameters: object) -> Callable[..., Any]:
    function: Any = _library[symbol]
    function.restype, function.argtypes = result, parameters
    bound: Callable[..., Any] = function
    return bound


_new_buffer = _bind(f"{_PREFIX}_rustbuffer_from_bytes", _Buffer, _Borrowed, _STATUS)
_free_buffer = _bind(f"{_PREFIX}_rustbuffer_free", None, _Buffer, _STATUS)


class _Process:
    """What is known of this process, and of the generated module."""

    read_error: Reader[Exception]
    unexpected: Callable[[str], Exception]
    has_threads = False
    """Whether Rust may have started threads here."""
    has_lost_threads = False
    """Whether this is a fork of a process that had them."""


def prepare(
    contract: int, read_error: Reader[Exception], unexpected: Callable[[str], Exception]
) -> None:
    """Checks that the library has the expected convention, and learns how to raise its errors."""
    if _bind(f"{_PREFIX}_uniffi_contract_version", ctypes.c_uint32)() != contract:
        raise ImportError("Ampoule's library is not the one of this package; install it again")
    _Process.read_error, _Process.unexpected = read_error, unexpected


def read_nothing(_: bytes, offset: int) -> tuple[None, int]:
    """The reader of a function that has no result."""
    return None, offset


class Counting:
    """The two functions that count the references to one kind of Rust object."""

    def __init__(self, clone: str, free: str) -> None:
        self._clone = _bind(clone, _HANDLE, _HANDLE, _STATUS)
        self._free = _bind(free, None, _HANDLE, _STATUS)
        # They are kept here because `free` may run while the interpreter clears this module.
        self._status, self._process = _Status, _Process

    def clone(self, handle: int) -> int:
        cloned: int = self._clone(handle, _Status())
        return cloned

    def free(self, handle: int) -> None:
        if not self._process.has_lost_threads:
            self._free(handle, self._status())


class _Signature(Generic[T]):
    """A function's parameters and result: each one's name, writer or reader, and way of passing."""

    def __init__(
        self, parameters: Sequence[tuple[str, Writer, str]], read: Reader[T], passing: str
    ) -> None:
        self._parameters, self._read, self._passing = parameters, read, passing
        self._parameter_types = [_PASSING[passing][0] for _, _, passing in parameters]
        self._result_type = _PASSING[passing][0]

    def _lower(self, arguments: tuple[object, ...]) -> list[object]:
        if _Process.has_lost_threads:
            raise RuntimeError(
                "Ampoule was used before this process was forked, and a fork has none of its "
                "threads; use it only after forking, or start processes with 'spawn'"
            )
        encoded = []
        for (name, write, passing), argument in zip(self._parameters, arguments, strict=True):
            out = Encoder()
            try:
                write(out, argument)
            except TypeError as error:
                raise TypeError(f"{name}: {error}") from None
            encoded.append((out, passing))
        return [_lower(out, passing) for out, passing in encoded]

    def _lift(self, result: Any, status: _Status) -> T:  # noqa: ANN401
        if status.code == _THROWN:
            raise _Process.read_error(_consume(status.error), 0)[0]
        if status.code:
            raise _Process.unexpected(_consume(status.error).decode() or "Ampoule has panicked")
        match self._passing:
            case "buffer":
                encoded = _consume(result)
            case "text":
                encoded = struct.pack(">i", result.len) + _consume(result)
            case "nothing":
                encoded = b""
            case letter:
                encoded = struct.pack(f">{letter}", result)
        return self._read(encoded, 0)[0]


class Function(_Signature[T]):
    """A function that returns at once."""

    def __init__(
        self,
        symbol: str,
        parameters: Sequence[tuple[str, Writer, str]],
        read: Reader[T],
        passing: str,
    ) -> None:
        super().__init__(parameters, read, passing)
        self._call = _bind(symbol, self._result_type, *self._parameter_types, _STATUS)

    def __call__(self, *arguments: object) -> T:
        status = _Status()
        return self._lift(self._call(*self._lower(arguments), status), status)


_WAKER: int = _bind("uniffi_ampoule_ffi_fn_func_internal_waker", _HANDLE, _STATUS)(_Status())
_next_woken = _bind("uniffi_ampoule_ffi_fn_func_internal_next_woken", _HANDLE, _STATUS)

# Who waits for each poll that Rust has not answered yet.
_polls: dict[int, asyncio.Future[int]] = {}
_starting = threading.Lock()
_poll_numbers = itertools.count()


class AsyncFunction(_Signature[T]):
    """A function that returns a future. Cancelling its task drops that future."""

    def __init__(
        self,
        symbol: str,
        parameters: Sequence[tuple[str, Writer, str]],
        read: Reader[T],
        passing: str,
    ) -> None:
        super().__init__(parameters, read, passing)
        name = f"{_PREFIX}_rust_future_{{}}_{_PASSING[passing][1]}".format
        self._start = _bind(symbol, _HANDLE, *self._parameter_types)
        self._poll = _bind(name("poll"), None, _HANDLE, ctypes.c_void_p, ctypes.c_uint64)
        self._complete = _bind(name("complete"), self._result_type, _HANDLE, _STATUS)
        self._free = _bind(name("free"), None, _HANDLE)

    async def __call__(self, *arguments: object) -> T:
        loop = asyncio.get_running_loop()
        future = self._start(*self._lower(arguments))
        _start_waking()
        try:
            while True:
                number, woken = next(_poll_numbers), loop.create_future()
                _polls[number] = woken
                self._poll(future, _WAKER, number)
                if await woken == _READY:
                    status = _Status()
                    return self._lift(self._complete(future, status), status)
        finally:
            self._free(future)


def _start_waking() -> None:
    with _starting:
        if not _Process.has_threads:
            threading.Thread(target=_wake_tasks, name="ampoule", daemon=True).start()
            _Process.has_threads = True


def _wake_tasks() -> None:
    """Passes Rust's answer to each poll on to the event loop that waits for it."""
    while True:
        number, outcome = divmod(_next_woken(_Status()), 2)
        woken = _polls.pop(number)
        # The loop may have been closed, and then nobody waits.
        with contextlib.suppress(RuntimeError):
            woken.get_loop().call_soon_threadsafe(_resolve, woken, outcome)


def _resolve(woken: asyncio.Future[int], outcome: int) -> None:
    if not woken.done():
        woken.set_result(outcome)


def _lower(out: Encoder, passing: str) -> object:
    for offset, handle in out.handles:
        struct.pack_into(">Q", out, offset, handle._clone())
    if passing not in ("text", "buffer"):
        return struct.unpack(f">{passing}", out)[0]
    # A text by itself has no length in front.
    content = bytes(memoryview(out)[4 if passing == "text" else 0 :])
    return _new_buffer(_Borrowed(len(content), content), _Status())


def _consume(buffer: _Buffer) -> bytes:
    content = ctypes.string_at(buffer.data, buffer.len) if buffer.len else b""
    _free_buffer(buffer, _Status())
    return content


def _note_fork() -> None:
    _Process.has_lost_threads = _Process.has_threads


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_note_fork)
