"""The energy that the load can still take, and the times to empty and to full (Fridholm, paper 6).

The paper integrates in closed form, with one exponential resistance. Here the probe walks the SOC to its end in
16 segments, so the cell's own tables, its surface SOC and the voltage limit all count. A load that varies loses
as much for each unit of charge as a steady one of

    c = mean square / mean          x_j = mean + (c - mean) t / (t + tau_j)

where t is its correlation time, which is the paper's (12) for a short sampling time. Along the way

    dT/dt = mean drop / heat capacity - rise / cooling time         and cooling holds T at the reference

The load is sampled every two seconds, and summed up once a minute.

    currents        C, Q12; their products Q16
    times           seconds; time constants in milliseconds
    energy          1e-7 of the cell file's capacity, times mean cell volts
"""

from bms_core.jobs.horizons import nearest_end
from bms_core.jobs.probe import RISE, START_SOC, START_TEMPERATURE, Probe
from bms_core.viper import Config, const, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_RATE = const(11)
_FIRST_LAG = const(13)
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

_SEGMENTS = const(16)
_IDLE = const(64)  # C/64
_END_OF_CHARGE = const(137)  # C/30
_MEMORY = const(30)  # minutes
_LONGEST = const(1 << 28)


class Energy:
    """`load` holds the discharge's mean, mean square and mean product with the first lag, and their minutes."""

    def __init__(self, config: Config, probe: Probe) -> None:
        self._probe = probe
        self._table = table = config["forecast"]["energy"]
        self.taus = list(config["forecast"]["taus"])
        self.load = words(table["load"])
        self.restart()

    def restart(self) -> None:
        self._sum = self._square = self._product = self._heat = self._samples = 0

    def sample(self, bus: ptr32) -> None:
        rate = (bus[_RATE] - _ZERO) >> 4
        self._sum += bus[_RATE] - _ZERO
        self._square += rate * rate
        self._product += rate * ((bus[_FIRST_LAG] - _ZERO) >> 4)
        self._heat += rate * ((bus[_FIRST_ROW + _ETA] - _ZERO) >> 8)
        self._samples += 1
        if self._samples == self._table["samples"]:
            self._sum_up(bus)

    def _sum_up(self, bus: ptr32) -> None:
        table, load, own, samples = self._table, self.load, self._probe.own, self._samples
        mean = self._sum // samples
        if mean < -_IDLE and not table["given"]:
            load[3] = min(load[3] + 1, _MEMORY)
            for index, total in enumerate((-self._sum, self._square, max(0, self._product))):
                load[index] += (total // samples - load[index]) // load[3]
        heat = self._heat * (bus[_FIRST_ROW + _GROWTH] >> 10) // samples >> 10
        own[RISE] = self._warm(own[RISE], heat, table["block_s"])
        self.restart()
        self.forecast(bus, mean)

    def forecast(self, bus: ptr32, recent: int) -> None:
        """`recent` is the mean current of the last minute."""
        mean, square, product, _ = self.load
        peak = max(mean, min((square << 8) // mean, self._table["rated"]))
        # The lag's share of the variance is t / (t + tau).
        lagged = max(1, product - (mean * mean >> 8))
        memory = self.taus[0] * lagged // max(1, square - product)
        energy, seconds = self._walk(bus, -1, mean, peak, memory)
        bus[_ENERGY] = energy
        bus[_TO_EMPTY] = _ZERO + (seconds if recent < -_IDLE or (self._table["given"] and recent <= _IDLE) else -1)
        bus[_TO_FULL] = _ZERO + (self._walk(bus, 1, recent, recent, 1)[1] if recent > _IDLE else -1)

    def _warm(self, rise: int, heat: int, seconds: int) -> int:
        """`heat` is in C times 16 uV, and `rise` in millikelvin."""
        cooling = self._table["cooling_s"]
        change = (heat * cooling * 1024 // self._table["heat_capacity"] - rise) * seconds
        return max(0, min(rise + change // max(seconds, cooling + (seconds >> 1)), 200000))

    def _walk(self, bus: ptr32, sign: int, mean: int, peak: int, memory: int) -> "tuple[int, int]":
        """The energy and the time until the first cell reaches the end of its SOC or, discharging, of its voltage."""
        probe, table = self._probe, self._table
        ahead, start = probe.bus, probe.start
        row = nearest_end(bus, sign)
        probe.select(bus, row)
        end, bound = table["ends"][sign > 0]
        ahead[_FIRST_ROW + _VOLTAGE] = bound << 4
        first = start[START_SOC]
        span = max(0, sign * (end - first))
        rows = range(_FIRST_ROW, bus[_END], _ROW)
        others = sum(bus[one + _OCV] for one in rows) // len(rows) - bus[row + _OCV]
        rise = probe.own[RISE]
        ambient = start[START_TEMPERATURE] - rise
        most_rise = max(table["reference"] - ambient, rise)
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
            start[4] = max(_ZERO - 4096, min(start[4] + sign * charge // table["hysteresis"], _ZERO + 4096))
            start[START_SOC] = first + sign * moved
            start[START_TEMPERATURE] = ambient + min(self._warm(rise, heat, seconds), most_rise)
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
