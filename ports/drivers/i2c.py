"""An I2C bus, and a chip on it that may fail, vanish or restart at any moment."""

import time

from machine import I2C, Pin, SoftI2C

from .driver import Driver

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_BUS_HZ = 100_000  # the most that a BQ769x0 takes
_TIMEOUT_US = 20_000  # for a whole exchange; the longest takes 6 ms
_FAILURES_TO_RECOVER = 3
_FRESH_MS = 700  # two of the slowest chip's samples, and a poll


class Bus:
    def __init__(self, unit: "int | None", sda: "Any", scl: "Any", routed: bool) -> None:
        """`unit` is the controller, or None for software. `routed` says that it must be told its pins."""
        self._wiring = unit, sda, scl, routed
        self.recover()

    def recover(self) -> None:
        """A chip that was cut off in mid-byte holds SDA low until it has been clocked to the end of that byte."""
        unit, sda, scl, routed = self._wiring
        clock = Pin(scl, Pin.OPEN_DRAIN, value=1)
        for level in (0, 1) * 9:
            clock(level)
            time.sleep_us(5)
        pins: "dict[str, Any]" = {"sda": Pin(sda), "scl": Pin(scl)} if routed else {}
        pins["timeout"] = _TIMEOUT_US
        self.port = SoftI2C(freq=_BUS_HZ, **pins) if unit is None else I2C(unit, freq=_BUS_HZ, **pins)


class Chip(Driver):
    """Subclasses raise OSError from `_start` and `_sample` when an exchange fails or makes no sense."""

    def __init__(self, table: "dict[str, Any]", buses: "list[Bus]") -> None:
        self._bus = buses[table["bus"]]
        self._address: int = table["address"]
        self._name = "The %s at 0x%02X on I2C bus %d" % (type(self).__name__.upper(), self._address, table["bus"] + 1)
        self._started = False
        self._fresh = False  # the latest sample is recent enough to report
        self._sampled_ms = time.ticks_ms()
        self._failures = 0

    def poll(self) -> None:
        try:
            if not self._started:
                self._start()
                self._started = True
            elif not self._is_set_up():
                self.restarts += 1
                self._started = self._fresh = False
            elif self._sample():
                self._fresh = True
                self._sampled_ms = time.ticks_ms()
            self._failures = 0
            self.notice = ""
        except OSError as error:
            self.errors += self._started
            self._failures += 1
            if self._failures == _FAILURES_TO_RECOVER:
                self._failures = 0
                self.notice = "%s does not answer properly: %s" % (self._name, error)
                self._recover()
        if self._fresh and time.ticks_diff(time.ticks_ms(), self._sampled_ms) > _FRESH_MS:
            self._fresh = False

    def _recover(self) -> None:
        self._bus.recover()

    def _start(self) -> None:
        raise NotImplementedError

    def _is_set_up(self) -> bool:
        raise NotImplementedError

    def _sample(self) -> bool:
        """Fetch a new sample, if there is one."""
        raise NotImplementedError
