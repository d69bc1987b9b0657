"""The names that viper code uses, so that CPython runs it as plain Python.

MicroPython's compiler knows `const`, `micropython.viper` and `ptr32` by name and never calls these.
viper.pyi has their types. Viper rejects `-> None`, so a kernel with no result returns `object`.
"""

from array import array

try:
    from micropython import heap_lock, heap_unlock
except ImportError:
    heap_lock = heap_unlock = tuple  # does nothing

Config = object


def const(value):
    return value


ptr16 = ptr32 = const


class micropython:
    viper = staticmethod(const)


def words(values):
    return array("i", values)
