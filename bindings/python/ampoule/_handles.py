"""The base classes of what lives in Rust: handles, streams, and what has to be closed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Coroutine, Generator
from typing import Any, ClassVar, NoReturn, Self, TypeVar

from ._ffi import Counting

T = TypeVar("T")


class Handle:
    """A reference to a Rust object."""

    __slots__ = ("__weakref__", "_handle")
    _counting: ClassVar[Counting]
    _handle: int

    def __init__(self) -> None:
        raise TypeError(f"a {type(self).__name__} comes from a method; see its documentation")

    def __del__(self) -> None:
        if handle := getattr(self, "_handle", 0):
            self._counting.free(handle)

    def __repr__(self) -> str:
        return f"<ampoule.{type(self).__name__}>"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot leave its process")

    @classmethod
    def _adopt(cls, handle: int) -> Self:
        adopted = cls.__new__(cls)
        adopted._handle = handle
        return adopted

    def _take_over(self, other: Self) -> None:
        self._handle = other._clone()

    def _clone(self) -> int:
        return self._counting.clone(self._handle)


class Stream(Handle, AsyncIterator[T]):
    """An asynchronous iterator that loses no item when the task that reads it is cancelled."""

    __slots__ = ()

    async def __anext__(self) -> T:
        while (item := self._take()) is None:
            if not await self._ready():
                raise StopAsyncIteration
        return item

    @abstractmethod
    async def _ready(self) -> bool: ...

    @abstractmethod
    def _take(self) -> T | None: ...


class Closing(Handle, ABC):
    """What `async with` closes at its end."""

    __slots__ = ()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @abstractmethod
    async def close(self) -> None: ...


C = TypeVar("C", bound=Closing)


class Opening(Coroutine[Any, Any, C]):
    """A call that can be awaited, or be given to `async with` to close its result at the end."""

    def __init__(self, call: Coroutine[Any, Any, C]) -> None:
        self._call = call

    async def __aenter__(self) -> C:
        self._opened = await self._call
        return self._opened

    async def __aexit__(self, *_: object) -> None:
        await self._opened.close()

    def __await__(self) -> Generator[Any, Any, C]:
        return self._call.__await__()

    def send(self, value: object) -> object:
        return self._call.send(value)

    def throw(self, *error: Any) -> object:  # noqa: ANN401
        return self._call.throw(*error)

    def close(self) -> None:
        self._call.close()
