from array import array
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

Config: TypeAlias = dict[str, Any]
Ints: TypeAlias = array[int]

class ptr32(Protocol):
    def __getitem__(self, index: int, /) -> int: ...
    def __setitem__(self, index: int, value: int, /) -> None: ...

ptr16: TypeAlias = ptr32

class micropython:
    @staticmethod
    def viper(function: _Function) -> _Function: ...

def const(value: int) -> int: ...
def ints(count: int, value: int = 0) -> Ints: ...
