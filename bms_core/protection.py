"""Protection: one table of faults, judged on the measurements alone.

A fault warns while its reading is beyond the warning level. It trips once the reading has stayed beyond the trip
level for its delay, and then opens its paths. It is released once the reading has stayed inside the release level
for its release time, unless it latches. Both paths are open until every sensor has given a reading, and the first
readings trip without a delay.

    levels      as the reading is on the bus; for a lower bound, the reading and the levels are complemented
    times       steps
"""

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_VALID = const(1)
_STALE = const(2)
_CURRENT = const(4)
_CURRENT_AGE = const(5)
_ALLOWED = const(36)
_WARNINGS = const(37)
_TRIPS = const(38)
_BLEED_STEPS = const(42)
_FIRST_ROW = const(68)
_ROW = const(32)
_DISTURBED = const(1)
_BLEED = const(10)

_CHARGE = const(1)  # bits of ALLOWED
_DISCHARGE = const(2)
_PRECHARGE = const(4)

_OVER_VOLTAGE_BIT = const(1)
_STALE_BIT = const(1 << 9)
_PRECHARGE_FAULT = const(11)
_COUNT = const(14)

_SECONDS = const(0)  # of running
_ENTRIES = const(1)  # ever made in the history
_HISTORY = const(2)  # a ring of entries: fault, seconds, reading
_KEPT = const(8)
_MILLISECONDS = const(26)
_STEP_MS = const(27)
_STARTED = const(28)
_PRECHARGE_STEPS = const(29)
_PRECHARGE_LEFT = const(30)
_PRECHARGED = const(31)  # the current, as on the bus, above which the load counts as charged
_FAULTS = const(32)

# One fault.
_SLOT = const(0)
_COMPLEMENT = const(1)
_WARNING = const(2)
_TRIP = const(3)
_RELEASE = const(4)
_DELAY = const(5)
_RELEASE_STEPS = const(6)  # 0 if it latches
_PATHS = const(7)
_LEFT = const(8)  # until it trips, or is released
_FAULT = const(9)
_FAULTS_END = const(_FAULTS + _COUNT * _FAULT)


class Protection:
    def __init__(self, config: Config, bus: ptr32) -> None:
        table = config["protection"]
        own = [0] * _STEP_MS + [config["step_ms"], 0] + [table["precharge_steps"]] * 2 + [table["precharged"]]
        for fault in table["faults"]:
            own.extend(fault + (0,))
        self.own = words(own)
        self.bus = bus

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own)[:_MILLISECONDS], memoryview(self.bus)[_TRIPS : _TRIPS + 1]]

    def _start(self) -> None:
        """Trips from before a reboot are released as any others."""
        self.own[_STARTED] = 1
        for fault in range(_COUNT if self.bus[_TRIPS] else 0):
            if self.bus[_TRIPS] >> fault & 1:
                self.force(fault)

    def force(self, fault: int) -> None:
        """Trip that one of `faults.NAMES` now, as when a chip has. The next step opens its paths."""
        own, bus = self.own, self.bus
        at = _FAULTS + _FAULT * fault
        own[at + _LEFT] = own[at + _RELEASE_STEPS]
        if not bus[_TRIPS] >> fault & 1:
            bus[_TRIPS] |= 1 << fault
            entry = _HISTORY + 3 * (own[_ENTRIES] % _KEPT)
            own[entry], own[entry + 1], own[entry + 2] = fault, own[_SECONDS], bus[own[at + _SLOT]]
            own[_ENTRIES] = own[_ENTRIES] % (_KEPT << 20) + 1

    def clear(self) -> None:
        """Release every trip. One whose reading is still beyond its level trips again at the next step."""
        self.bus[_TRIPS] = 0
        for at in range(_FAULTS, _FAULTS_END, _FAULT):
            self.own[at + _LEFT] = 0

    def history(self) -> "list[tuple[int, int, int]]":
        """The last trips, oldest first: the fault, the seconds of running, and the reading in the input's unit."""
        own = self.own
        result = []
        for number in range(max(0, own[_ENTRIES] - _KEPT), own[_ENTRIES]):
            entry = _HISTORY + 3 * (number % _KEPT)
            reading = own[entry + 2]
            result.append((own[entry], own[entry + 1], reading - _ZERO if reading > _ZERO >> 1 else reading))
        return result

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        value = own[_MILLISECONDS] + own[_STEP_MS]
        while value >= 1000:
            value -= 1000
            own[_SECONDS] = (own[_SECONDS] + 1) & (_ZERO - 1)
        own[_MILLISECONDS] = value
        if own[_STARTED] == 0:
            bus[_WARNINGS] = _STALE_BIT
            if bus[_STALE]:
                return None
            self._start()

        allowed = _CHARGE | _DISCHARGE
        warnings = 0
        fault = 0
        at = _FAULTS
        while at < _FAULTS_END:
            value = bus[own[at]] ^ own[at + _COMPLEMENT]
            if value > own[at + _WARNING]:
                warnings |= 1 << fault
            if (bus[_TRIPS] >> fault) & 1:
                if value > own[at + _RELEASE]:
                    own[at + _LEFT] = own[at + _RELEASE_STEPS]
                elif own[at + _LEFT]:
                    own[at + _LEFT] = own[at + _LEFT] - 1
                    if own[at + _LEFT] == 0:
                        bus[_TRIPS] = bus[_TRIPS] ^ (1 << fault)
                        own[at + _LEFT] = own[at + _DELAY]
                allowed &= own[at + _PATHS] ^ 3
            elif value <= own[at + _TRIP]:
                own[at + _LEFT] = own[at + _DELAY]
            elif own[at + _LEFT]:
                own[at + _LEFT] = own[at + _LEFT] - 1
            else:
                self.force(fault)
                allowed &= own[at + _PATHS] ^ 3
            fault += 1
            at += _FAULT
        bus[_WARNINGS] = warnings

        if allowed < _DISCHARGE:
            own[_PRECHARGE_LEFT] = own[_PRECHARGE_STEPS]
        elif own[_PRECHARGE_LEFT]:
            own[_PRECHARGE_LEFT] = own[_PRECHARGE_LEFT] - 1
            if own[_PRECHARGE_LEFT]:
                allowed ^= _DISCHARGE | _PRECHARGE
            elif bus[_CURRENT] < own[_PRECHARGED] or bus[_CURRENT_AGE]:
                own[_PRECHARGE_LEFT] = own[_PRECHARGE_STEPS]
                self.force(_PRECHARGE_FAULT)
                allowed ^= _DISCHARGE
        bus[_ALLOWED] = allowed

        # Bleeding stops by itself, even if the job that started it never runs again.
        if bus[_BLEED_STEPS]:
            bus[_BLEED_STEPS] = bus[_BLEED_STEPS] - 1
            if bus[_BLEED_STEPS] == 0 or bus[_VALID] == 0 or bus[_TRIPS] > _OVER_VOLTAGE_BIT:
                bus[_BLEED_STEPS] = 0
                at = _FIRST_ROW
                while at < bus[_END]:
                    bus[at + _BLEED] = 0
                    bus[at + _DISTURBED] = 0
                    at += _ROW
        return None
