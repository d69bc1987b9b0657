"""The limits at each horizon by the whole model: surface SOC, tables and self-heating (Fridholm, 6.2 and paper 5).

Each is the current at which the probe, set right by the present residual, ends on the target voltage or on the
temperature taper; it is found by secants kept in a bracket. The first horizon only corrects the step's limit,
through its stretch. Two cells are tried: the one that limits the step, and the one with least charge to go.

The stretch is also raised by as much of the RLS's estimate as is still the cell file's guess.

The probe's `quick` is learnt by RLS from the changes of the first cell's residual, in units of the model's error.
Scales are those of ../limits.py.
"""

from bms_core.arithmetic import clip
from bms_core.jobs.probe import Probe
from bms_core.viper import Config, const, ptr32

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_END = const(0)
_RATE = const(11)
_PACK_SOC = const(25)
_PACK_SOH = const(27)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_TEMPERATURE = const(2)
_SOC_SIGMA = const(5)
_SOH = const(6)
_SHOWN_SOC = const(11)
_GROWTH = const(12)
_R0 = const(13)
_ERROR = const(30)

# From limits.py.
_BY_VOLTAGE = const(1)
_BY_SOC = const(3)
_BY_TEMPERATURE = const(4)
_TRIAL = const(0)
_CAP = const(1)
_CAP_REASON = const(2)
_TARGET = const(3)
_FIRST = const(4)
_SPARE = const(5)
_LONG = const(6)
_STRETCH = const(12)
_RATED = const(13)
_HOT = const(16)
_HOT_SPAN = const(17)
_SOC_BOUND = const(18)
_SOC_SPAN = const(19)
_MARGINS = const(28)

# From jobs/probe.py.
_START_SOC = const(5)
_QUICK = const(0)

_MOST_TRIES = const(8)
_NUDGE = const(512)  # of `quick`, for its derivative
_LEAST_INFORMATION = const(1 << 14)


def nearest_end(bus: ptr32, sign: int) -> int:
    """The row of the cell with least charge left (sign -1) or least room (+1)."""
    if bus[_END] == _FIRST_ROW + _ROW:
        return _FIRST_ROW
    end = _ONE if sign > 0 else 0
    rows = range(_FIRST_ROW, bus[_END], _ROW)
    return min(rows, key=lambda row: (abs(end - bus[row + _SHOWN_SOC]) >> 10) * (bus[row + _SOH] >> 10))


class Horizons:
    def __init__(self, config: Config, probe: Probe, rls: "list[memoryview]") -> None:
        """`rls` is what the RLS has learnt."""
        self._probe = probe
        self._per_hour = config["forecast"]["per_hour"]
        self._sigmas, self._caution = config["forecast"]["caution"]
        self._untaught, self._taught = rls[:2]
        self._guesses = [_ZERO] * 7
        self._information = _LEAST_INFORMATION
        self._last = (0, 0, 0)

    def refresh(self, bus: ptr32, limit: ptr32, sign: int) -> None:
        first = limit[_FIRST]
        target = limit[_TARGET]
        at = _MARGINS + (first - _FIRST_ROW) // (_ROW // 2)
        growth = bus[first + _GROWTH] >> 10
        margin = limit[at] - _ZERO
        others = limit[_SPARE] - (margin * growth >> 10)
        other = nearest_end(bus, sign)
        room = (sign * (limit[_SOC_BOUND] - bus[_PACK_SOC]) >> 10) * (bus[_PACK_SOH] >> 10) >> 10
        rate = limit[_CAP]
        reason = limit[_CAP_REASON]
        for node in (1, 2, 3):
            if node > 1 and limit[_SOC_SPAN] and room * self._per_hour[node] >> 10 < rate:
                rate = max(0, room * self._per_hour[node] >> 10)
                reason = _BY_SOC
            for row in (first,) if other == first else (other, first):
                if node != 2 or other != first:
                    self._anchor(bus, row, target, sign, self._sigmas + node // 3)
                rate, spare, bound = self._solve(limit, sign, node, rate)
                reason = bound or reason
            if node > 1:
                at = _LONG + 2 * node - 4
                limit[at] = rate * max(0, target - sign * (spare + others) >> 6) * 4 // 3906
                limit[at + 1] = reason
            elif not limit[_CAP]:
                limit[_STRETCH] = 2048
            elif limit[_TRIAL] > 16:
                # The current at which the step's model ends on the same voltage.
                same = limit[_TRIAL] + ((margin - (spare << 10) // growth) << 12) // limit[at + 1]
                doubt = min((self._untaught[0] >> 4) // ((self._taught[0] >> 10) + 1), 64) ** 2
                limit[_STRETCH] = max(896, min(same * (self._caution + (doubt * doubt >> 16)) // (rate + 1), 8192))

    def learn(self, bus: ptr32) -> None:
        probe = self._probe
        own = probe.own
        probe.select(bus, _FIRST_ROW)
        rate = bus[_RATE] - _ZERO
        residual = probe.residual(rate, 0)
        own[_QUICK] += _NUDGE
        effect = residual - probe.residual(rate, 0)
        quick = own[_QUICK] - _NUDGE
        last_residual, last_effect, last_error = self._last
        error = bus[_FIRST_ROW + _ERROR] + 1
        if last_error:
            phi = clip(((effect - last_effect) << 10) // (error + last_error), -512, 512)
            surprise = clip(((residual - last_residual) << 10) // (error + last_error), -1024, 1024)
            self._information += phi * phi - ((self._information - _LEAST_INFORMATION) >> 6)
            quick = clip(quick + phi * surprise * _NUDGE // self._information, 0, 3072)
        self._last = (residual - effect * (quick + _NUDGE - own[_QUICK]) // _NUDGE, effect, error)
        own[_QUICK] = quick

    def forget(self) -> None:
        self._last = (0, 0, 0)

    def _anchor(self, bus: ptr32, row: int, target: int, sign: int, eighths: int) -> None:
        """Make the probe's residual the distance to the target, with the SOC `eighths` of a sigma nearer the limit."""
        probe = self._probe
        probe.select(bus, row)
        probe.start[_START_SOC] = max(
            0, probe.start[_START_SOC] + sign * (min(bus[row + _SOC_SIGMA], _ONE // 25) * eighths >> 3)
        )
        probe.bus[_FIRST_ROW + _VOLTAGE] = max(0, target - probe.residual(bus[_RATE] - _ZERO, 0)) << 4

    def _solve(self, limit: ptr32, sign: int, node: int, most: int) -> "tuple[int, int, int]":
        """The current up to `most`, the voltage to spare at it, and what binds it if `most` does not."""
        probe = self._probe
        bus = probe.bus
        rate = min(self._guesses[3 + sign * node], most)
        slope = bus[_FIRST_ROW + _R0] + 1
        low = before = before_margin = bound = 0
        high = most + 1
        for _ in range(_MOST_TRIES):
            spare = margin = sign * probe.residual(sign * rate, node)
            bound = _BY_VOLTAGE
            room = limit[_HOT] + limit[_HOT_SPAN] - bus[_FIRST_ROW + _TEMPERATURE]
            if node > 1 and room < limit[_HOT_SPAN]:
                room = (limit[_RATED] * room // limit[_HOT_SPAN] - rate) * bus[_FIRST_ROW + _R0] >> 12
                if room < margin:
                    margin = room
                    bound = _BY_TEMPERATURE
            if margin < 0:
                high = rate
            elif rate == most:
                bound = 0
                break
            else:
                low = rate
            if before:
                slope = max(1, ((before_margin - margin) << 12) // (rate - before))
            change = (margin << 12) // slope
            if abs(change) <= rate >> (5 if before else 7) or high - low < 2 + (rate >> 7):
                rate = max(low, min(rate + change, high - 1))
                spare -= margin
                break
            before = rate
            before_margin = margin
            rate = min(rate + change, most)
            if not low < rate < high:
                rate = (low + high) >> 1
        else:
            rate = low
        self._guesses[3 + sign * node] = rate
        return rate, max(0, spare), bound
