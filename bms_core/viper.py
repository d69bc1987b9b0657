"""The names that viper code uses, so that CPython runs it as plain Python.

MicroPython's compiler knows `const`, `micropython.viper` and the pointer types by name and never
calls these. viper.pyi has their types. Viper rejects `-> None`, so a kernel with no result returns `object`.
"""

from array import array

Config = Ints = ptr16 = ptr32 = object


class micropython:
    viper = staticmethod(lambda function: function)


def const(value):
    return value


def ints(count, value=0):
    return array("i", [value] * count)
