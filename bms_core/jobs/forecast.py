"""The default job: the long-horizon limits and the energy, in integers, so that every target agrees to the bit.

The limits are refreshed sooner the more current flows, above all if the voltage is within 30 s of its limit, and every
second while it binds the short discharge limit. The guard above the lower voltage limit covers the model's error over a
step, so it shrinks with the current that is allowed. Between forecasts, the energy follows the charge.

Once a cell has reached its top voltage, and until the pack is discharged, the charge limit rises over minutes. A
charger that answers late would otherwise drive it between zero and full.
"""

from bms_core.arithmetic import clip
from bms_core.bms import Bms
from bms_core.jobs.energy import Energy
from bms_core.jobs.horizons import Horizons
from bms_core.jobs.probe import Probe
from bms_core.viper import Config, const, ptr32

# From slots.py.
_ZERO = const(1 << 29)
_VALID = const(1)
_LOWEST_VOLTAGE = const(6)
_HIGHEST_VOLTAGE = const(7)
_RATE = const(11)
_FIRST_LAG = const(13)
_READY = const(23)
_PACK_SOC = const(25)
_PACK_SOH = const(27)

# From jobs/slots.py.
_DISCHARGE_REASON = const(49)
_ENERGY = const(54)
_TO_EMPTY = const(55)
_TO_FULL = const(56)

# From limits.py.
_BY_VOLTAGE = const(1)
_TRIAL = const(0)
_LONG = const(6)
_REMAINDER = const(10)
_STRETCH = const(12)
_VOLTAGE_LIMIT = const(20)
_GUARD = const(21)
_SHIFT = const(24)

_FULL_GUARD = const(4 << 12)  # from 4C up
_TURNED = const(512)  # C/8
_AT_REST = const(256)  # a resting pack is refreshed as often as one at this current


class Job:
    def __init__(self, config: Config, bms: Bms) -> None:
        self.probe = Probe(config, bms)
        self.horizons = Horizons(config, self.probe, bms.resistance.learnt())
        self.energy = Energy(config, self.probe)
        self._charge, self._discharge = bms.limits[0].own, bms.limits[1].own
        self._stride, self._interval, self._may_wait, self._wary_shift, self._far = config["forecast"]["pace"]
        self._guards, self._second = config["forecast"]["guards"], config["forecast"]["second"]
        self._wait = self._due = self._soc = 0
        self._fresh = 2  # 2: the limits are yet to be worked out; 1: the energy is
        self._shift = self._charge[_SHIFT]
        bms.bus[_TO_EMPTY] = bms.bus[_TO_FULL] = _ZERO - 1

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.probe.own)[:1], memoryview(self.energy.load)]

    def run(self, bus: ptr32) -> None:
        if not bus[_READY]:
            self._reset(bus)
        elif self._wait:
            self._wait -= 1
            if bus[_DISCHARGE_REASON] == _BY_VOLTAGE and bus[_VALID] and not (self._wait + 1) % self._second:
                self.horizons.refresh(bus, self._discharge, -1)
        elif bus[_VALID]:
            self._wait = self._stride - 1
            rate = bus[_RATE] - _ZERO
            lag = bus[_FIRST_LAG] - _ZERO
            charge = self._charge
            if rate < -_TURNED and charge[_SHIFT] != self._shift:
                charge[_SHIFT] = self._shift
                charge[_REMAINDER] = charge[_REMAINDER + 1] = 0
            elif (bus[_HIGHEST_VOLTAGE] >> 4) + charge[_GUARD] > charge[_VOLTAGE_LIMIT]:
                charge[_SHIFT] = self._wary_shift
            moved = ((bus[_PACK_SOC] - self._soc) >> 4) * (bus[_PACK_SOH] >> 14) >> 10
            self._soc = bus[_PACK_SOC]
            if not self._fresh:
                bus[_ENERGY] = max(0, bus[_ENERGY] + moved * (bus[_LOWEST_VOLTAGE] >> 14) * 5 // 32)
            near = (charge if lag > 0 else self._discharge)[_LONG + 3] == _BY_VOLTAGE
            self._due -= _AT_REST + (
                abs(rate) + abs(lag) + abs(bus[_FIRST_LAG + 1] - _ZERO) >> (1 if near else self._far)
            )
            if bus[_DISCHARGE_REASON] == _BY_VOLTAGE:
                self._due = 0
            if self._fresh == 1:
                self.energy.forecast(bus, 0)
                self._fresh = self._due = self._wait = 0
            elif not (self.energy.sample(bus, rate, lag) and self._may_wait) and self._due <= 0:
                self._due = self._interval
                self.horizons.learn(bus)
                self.horizons.refresh(bus, charge, 1)
                self.horizons.refresh(bus, self._discharge, -1)
                least, most = self._guards
                self._discharge[_GUARD] = clip((self._discharge[_TRIAL] >> 4) * most // (_FULL_GUARD >> 4), least, most)
                if self._fresh:
                    # The step has not yet found its limit, so this stretch may be far too small. Another follows soon.
                    charge[_STRETCH] = self._discharge[_STRETCH] = 4096
                    self._fresh = 1
                    self._wait = 0

    def _reset(self, bus: ptr32) -> None:
        """Promise little until the SOC is known and the limits have been worked out."""
        for own in (self._charge, self._discharge):
            own[_STRETCH] = 8192
            own[_LONG] = own[_LONG + 2] = 0
        bus[_ENERGY] = self._wait = self._due = 0
        bus[_TO_EMPTY] = bus[_TO_FULL] = _ZERO - 1
        self._fresh = 2
        self.horizons.forget()
        self.energy.restart()
