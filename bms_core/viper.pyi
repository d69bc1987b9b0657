from array import array
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeAlias, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

Config: TypeAlias = dict[str, Any]

class ptr32(array[int]):
    def __new__(cls, buffer: object) -> Self: ...

class micropython:
    @staticmethod
    def viper(function: _Function) -> _Function: ...

def const(value: int) -> int: ...
def words(values: Iterable[int]) -> ptr32: ...
