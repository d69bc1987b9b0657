"""The energy that the load can still take, and the times to empty and to full (Fridholm, paper 6).

The paper integrates in closed form, with one exponential resistance. Here the probe walks the SOC to its end in
16 segments, so the cell's own tables, its surface SOC and the voltage limit all count. A load that varies loses
as much for each unit of charge as a steady one of

    c = mean square / mean          x_j = mean + (c - mean) t / (t + tau_j)

where t is its correlation time, which is the paper's (12) for a short sampling time. Along the way

    dT/dt = mean drop / heat capacity - rise / cooling time         and cooling holds T at the reference

The load is sampled every few seconds, and summed up once a minute.

    currents        C, Q12; their products Q16
    times           seconds; time constants in milliseconds
    energy          1e-7 of the cell file's capacity, times mean cell volts
"""

from bms_core.jobs.horizons import nearest_end
from bms_core.jobs.probe import Probe
from bms_core.viper import Config, const, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_SOH = const(6)
_GROWTH = const(12)
_OCV = const(26)
_ETA = const(28)

# From jobs/slots.py.
_ENERGY = const(54)
_TO_EMPTY = const(55)
_TO_FULL = const(56)

# From jobs/probe.py.
_START_SOC = const(5)
_START_TEMPERATURE = const(6)
_RISE = const(1)

_SEGMENTS = const(16)
_IDLE = const(64)  # C/64
_END_OF_CHARGE = const(137)  # C/30
_MEMORY = const(30)  # minutes
_OLD = const(12)  # a forecast lasts 4 minutes under load, and 12 at rest
_LONGEST = const(1 << 28)

_GIVEN = const(0)  # 1 if the load is not to be learnt
_SAMPLES = const(1)  # in about a minute
_MINUTE_S = const(2)
_MOST_RATE = const(3)
_HYSTERESIS_SPAN = const(4)  # the charge that moves h by one count, Q24
_HEAT_CAPACITY = const(5)  # mJ/K for each Ah
_COOLING_S = const(6)
_REFERENCE = const(7)  # the temperature that cooling holds, as the bus stores it
_ENDS = const(8)  # the SOC and the voltage at empty, then at full


class Energy:
    """`load` holds the discharge's mean, mean square and mean product with the first lag, and their minutes."""

    def __init__(self, config: Config, probe: Probe) -> None:
        table = config["forecast"]
        self.probe = probe
        self.own = words(table["energy"])
        self.taus = words(table["taus"])
        self.load = words(table["load"])
        self.restart()

    def restart(self) -> None:
        self._sums = (0, 0, 0, 0, 0)
        self._way = self._age = 0

    def sample(self, bus: ptr32, rate: int, lag: int) -> bool:
        """Take in the current and its first lag, and say whether that took long."""
        own, load = self.own, self.load
        samples, mean, square, product, heat = self._sums
        samples += 1
        mean += lag
        rate >>= 4
        square += rate * rate
        product += rate * (lag >> 4)
        heat += rate * ((bus[_FIRST_ROW + _ETA] - _ZERO) >> 8)
        self._sums = (samples, mean, square, product, heat)
        if samples < own[_SAMPLES]:
            return False
        self._sums = (0, 0, 0, 0, 0)
        mean //= samples
        way = (mean > _IDLE) - (mean < -_IDLE)
        if way < 0 and not own[_GIVEN]:
            load[3] = min(load[3] + 1, _MEMORY)
            for index, value in enumerate((-mean, square // samples, max(0, product) // samples)):
                load[index] += (value - load[index]) // load[3]
        heat = (heat // samples) * (bus[_FIRST_ROW + _GROWTH] >> 14) >> 6
        self.probe.own[_RISE] = self._warm(self.probe.own[_RISE], heat, own[_MINUTE_S])
        self._age += 3 if way else 1
        if way == self._way and self._age < _OLD:
            for slot in (_TO_EMPTY, _TO_FULL):
                if way and bus[slot] > _ZERO:
                    bus[slot] = max(_ZERO, bus[slot] - own[_MINUTE_S])
            return False
        self._way = way
        self._age = 0
        self.forecast(bus, way)
        bus[_TO_FULL] = _ZERO + (self._walk(bus, 1, mean, mean, 1)[1] if way > 0 else -1)
        return True

    def forecast(self, bus: ptr32, way: int) -> None:
        """`way` is the sign of the last minute's current."""
        mean, square, product, _ = self.load
        peak = max(mean, min((square << 8) // mean, self.own[_MOST_RATE]))
        # The lag's share of the variance is t / (t + tau).
        memory = self.taus[0] * max(1, product - (mean * mean >> 8)) // max(1, square - product)
        bus[_ENERGY], seconds = self._walk(bus, -1, mean, peak, memory)
        bus[_TO_EMPTY] = _ZERO + (seconds if way < self.own[_GIVEN] else -1)

    def _warm(self, rise: int, heat: int, seconds: int) -> int:
        """`heat` is in C times 16 uV, and `rise` in millikelvin."""
        cooling = self.own[_COOLING_S]
        change = (heat * seconds * cooling << 4) // self.own[_HEAT_CAPACITY] - rise * seconds
        return max(0, min(rise + change // max(seconds, cooling + (seconds >> 1)), 200000))

    def _walk(self, bus: ptr32, sign: int, mean: int, peak: int, memory: int) -> "tuple[int, int]":
        """The energy and the time until the first cell reaches the end of its SOC or, discharging, of its voltage."""
        probe, own = self.probe, self.own
        ahead, start = probe.bus, probe.start
        row = nearest_end(bus, sign)
        probe.select(bus, row)
        end = own[_ENDS + 1 + sign]
        bound = own[_ENDS + 2 + sign]
        ahead[_FIRST_ROW + _VOLTAGE] = bound << 4
        first = start[_START_SOC]
        span = max(0, sign * (end - first))
        others = 0
        for one in range(_FIRST_ROW, bus[_END], _ROW):
            others += bus[one + _OCV] - bus[row + _OCV]
        others = others * _ROW // (bus[_END] - _FIRST_ROW)
        rise = probe.own[_RISE]
        ambient = start[_START_TEMPERATURE] - rise
        most_rise = max(own[_REFERENCE] - ambient, rise)
        soh = bus[row + _SOH] >> 12
        energy = total_s = done = spare = heat = 0
        for segment in range(_SEGMENTS + 1):
            # Short segments at both ends, where the lags settle and where the voltage falls away.
            moved = (span >> 6) * segment * segment * (3 * _SEGMENTS - 2 * segment) >> 6
            charge = (moved - done >> 6) * soh >> 6
            done = moved
            milliseconds = charge * 879 // mean
            seconds = milliseconds // 1000
            for lag, tau in enumerate(self.taus):
                settled = _ZERO + sign * (mean + (peak - mean) * memory // (memory + tau))
                start[lag] += (settled - start[lag]) * milliseconds // max(milliseconds, tau + (milliseconds >> 1))
            start[4] = max(_ZERO - 4096, min(start[4] + sign * charge // own[_HYSTERESIS_SPAN], _ZERO + 4096))
            start[_START_SOC] = first + sign * moved
            start[_START_TEMPERATURE] = ambient + min(self._warm(rise, heat, seconds), most_rise)
            before, heat_before = spare, heat
            spare = sign * probe.residual(sign * peak, 0)
            heat = abs(ahead[_FIRST_ROW + _ETA] - _ZERO) * mean * (bus[row + _GROWTH] >> 14) >> 18
            rise = min(self._warm(rise, heat + heat_before >> 1, seconds), most_rise)
            if spare < 0 and segment:
                if sign > 0:
                    # The charger holds the voltage, and the current dies down.
                    room = max(0, bound - ahead[_FIRST_ROW + _OCV])
                    mean = peak = peak * room // (room - spare)
                if sign < 0 or mean < _END_OF_CHARGE:
                    before = max(0, before)
                    share = (before << 8) // (before - spare)
                    energy += (charge * share >> 8) * (bound + others + (before >> 1))
                    total_s += seconds * share >> 8
                    break
            energy += charge * (bound + others + (before + spare >> 1))
            total_s += (milliseconds + 500) // 1000
        # 2**24 * 62500 / 1e7 makes these the energy's units.
        return max(0, energy // 104858), min(total_s, _LONGEST)
