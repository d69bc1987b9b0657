"""A fixed-step battery-management core for MicroPython and CPython. docs/api.md shows how to call it."""

from bms_core.bms import Bms

__all__ = ["Bms"]
