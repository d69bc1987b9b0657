"""The default job: the long-horizon limits and the energy, in integers, so that every target agrees to the bit.

The limits are refreshed sooner the more current flows. Between forecasts, the energy follows the charge.
"""

from bms_core import limits
from bms_core.bms import Bms
from bms_core.jobs.energy import Energy
from bms_core.jobs.horizons import Horizons
from bms_core.jobs.probe import Probe
from bms_core.viper import Config, const, ptr32

# From slots.py.
_ZERO = const(1 << 29)
_VALID = const(1)
_LOWEST_VOLTAGE = const(6)
_COUNTED = const(10)
_RATE = const(11)
_FIRST_LAG = const(13)
_READY = const(23)

# From jobs/slots.py.
_ENERGY = const(54)
_TO_EMPTY = const(55)
_TO_FULL = const(56)

_AT_REST = const(512)  # a resting pack is refreshed as often as one at this current


class Job:
    def __init__(self, config: Config, bms: Bms) -> None:
        self.probe = Probe(config, bms)
        self.horizons = Horizons(config, self.probe)
        self.energy = Energy(config, self.probe)
        self._charge, self._discharge = bms.limits[0].own, bms.limits[1].own
        self._stride, self._interval = config["forecast"]["pace"]
        self._wait = self._due = 0
        self._fresh = True
        bms.bus[_TO_EMPTY] = bms.bus[_TO_FULL] = _ZERO - 1

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.probe.own)[:1], memoryview(self.energy.load)]

    def run(self, bus: ptr32) -> None:
        if not bus[_READY]:
            self._reset(bus)
        elif self._wait:
            self._wait -= 1
        elif bus[_VALID]:
            self._wait = self._stride - 1
            rate = bus[_RATE] - _ZERO
            self._due -= _AT_REST + (abs(rate) + abs(bus[_FIRST_LAG] - _ZERO) >> 1)
            if self._due <= 0:
                self._due = self._interval
                self.horizons.learn(bus)
                self.horizons.refresh(bus, self._charge, 1)
                self.horizons.refresh(bus, self._discharge, -1)
            if self._fresh:
                self._fresh = False
                self.energy.forecast(bus, rate)
            change = (bus[_COUNTED] - _ZERO) * self._stride * (bus[_LOWEST_VOLTAGE] >> 14) // 61
            bus[_ENERGY] = max(0, bus[_ENERGY] + change)
            self.energy.sample(bus)

    def _reset(self, bus: ptr32) -> None:
        """Promise little until the SOC is known and the limits have been worked out."""
        for own in (self._charge, self._discharge):
            own[limits.STRETCH] = 8192
            own[limits.LONG] = own[limits.LONG + 2] = 0
        bus[_ENERGY] = self._wait = self._due = 0
        bus[_TO_EMPTY] = bus[_TO_FULL] = _ZERO - 1
        self._fresh = True
        self.horizons.forget()
        self.energy.restart()
