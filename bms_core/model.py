"""The voltage that each cell should show, and how far to trust it.

    surface = soc + k(T) x_surface
    eta = R0 c + Rct soft(c) + R1 x1 + R2 x2 + R3 x3          parameters at (T, surface), bilinear
    residual = v - OCV(surface) - M h - growth eta
    error = e0 + (e1 + mismatch |growth - 1|) |growth eta| + sum of Rj doubt_j + M doubt_h + OCV' k doubt_surface

`growth` is the measured resistance over the cell file's.

    voltages        16 uV; eta within +-4 V, the residual within +-2 V, the error below 2 V
    resistances     16 uV per C, below 2**18
    surface         Q24, plus 1/8, below 5/4; the OCV table has a point every 1/256
    k               SOC per C, Q12, at most 1
    e1, mismatch    Q12, at most 1
    growth          Q20, 1/4 to 8
    T               millidegrees Celsius
"""

from array import array

from bms_core.arithmetic import clip, mul_div
from bms_core.counter import Counter
from bms_core.estimates import ONE, SOC_ZERO, Estimates
from bms_core.history import History
from bms_core.measure import Measure
from bms_core.viper import Config, const, ints, micropython, ptr32

_ZERO = const(1 << 29)
_SOC_END = const(5 << 22)
_ETA_LIMIT = const((1 << 18) - 1)
_RESIDUAL_LIMIT = const((1 << 17) - 1)

# A row of `table` for each pair of knots, and of `parameters` for each cell.
_RESISTANCES = const(5)  # R0, Rct, R1, R2, R3: the same order as in History.drive
_M = const(5)
_E0 = const(6)
_E1 = const(7)
_TABLE_ROW = const(8)
_K = const(8)  # only in `parameters`, like the next
_OFFSET = const(9)  # surface - soc, plus _ZERO
_ROW = const(10)

# Slots of History.drive.
_FIRST_LAG = const(2)
_SURFACE = const(5)
_HYSTERESIS = const(6)
_DOUBT = const(5)

# `axes` has these, then the SOC knots, the temperature knots plus _ZERO, and k at each of those.
_SOC_KNOTS = const(0)
_TEMPERATURE_KNOTS = const(1)
_AXES = const(2)


@micropython.viper
def _look_up(
    table: ptr32,
    axes: ptr32,
    drive: ptr32,
    readings: ptr32,
    thermometer: ptr32,
    soc: ptr32,
    surface: ptr32,
    before: ptr32,
    moved: ptr32,
    parameters: ptr32,
    cells: int,
) -> object:
    """Find each cell's surface SOC, now and a step ago, and its parameters."""
    columns = axes[_SOC_KNOTS]
    rows = axes[_TEMPERATURE_KNOTS]
    lag = drive[_SURFACE] - _ZERO
    for cell in range(cells):
        out = cell * _ROW
        value = readings[thermometer[cell]]
        knot = _AXES + columns
        while knot < _AXES + columns + rows - 2 and value >= axes[knot + 1]:
            knot += 1
        warm = 4096
        if value <= axes[knot]:
            warm = 0
        elif value < axes[knot + 1]:
            warm = ((value - axes[knot]) << 12) // (axes[knot + 1] - axes[knot])
        corner = (knot - _AXES - columns) * columns
        k = axes[knot + rows]
        k += ((axes[knot + rows + 1] - k) * warm) >> 12
        parameters[out + _K] = k

        value = soc[cell] - (moved[cell] - _ZERO) + (parameters[out + _OFFSET] - _ZERO)
        if value < 0:
            value = 0
        if value >= _SOC_END:
            value = _SOC_END - 1
        before[cell] = value
        value = soc[cell] + k * lag
        if value < 0:
            value = 0
        if value >= _SOC_END:
            value = _SOC_END - 1
        surface[cell] = value
        parameters[out + _OFFSET] = value - soc[cell] + _ZERO

        knot = _AXES
        while knot < _AXES + columns - 2 and value >= axes[knot + 1]:
            knot += 1
        high = 4096
        if value <= axes[knot]:
            high = 0
        elif value < axes[knot + 1]:
            high = ((value - axes[knot]) << 4) // (((axes[knot + 1] - axes[knot]) >> 8) + 1)
        corner = (corner + knot - _AXES) * _TABLE_ROW
        above = corner + columns * _TABLE_ROW
        end = corner + _TABLE_ROW
        while corner < end:
            value = table[corner]
            value += ((table[corner + _TABLE_ROW] - value) * high) >> 12
            k = table[above]
            k += ((table[above + _TABLE_ROW] - k) * high) >> 12
            parameters[out] = value + (((k - value) * warm) >> 12)
            corner += 1
            above += 1
            out += 1
    return None


@micropython.viper
def _predict(
    ocv: ptr32,
    parameters: ptr32,
    drive: ptr32,
    readings: ptr32,
    surface: ptr32,
    before: ptr32,
    growth: ptr32,
    etas: ptr32,
    ocv_changes: ptr32,
    residuals: ptr32,
    errors: ptr32,
    first_cell: int,
    cells: int,
    mismatch: int,
) -> object:
    for cell in range(cells):
        row = cell * _ROW
        eta = 0
        doubt = 0
        for term in range(_RESISTANCES):
            x = drive[term] - _ZERO
            resistance = parameters[row + term]
            eta += ((x >> 7) * resistance + (((x & 127) * resistance) >> 7)) >> 5
            if term >= _FIRST_LAG:
                doubt += ((drive[term + _DOUBT] - _ZERO) * resistance) >> 12
        if eta > _ETA_LIMIT:
            eta = _ETA_LIMIT
        if eta < 0 - _ETA_LIMIT:
            eta = 0 - _ETA_LIMIT
        etas[cell] = eta + _ZERO

        x = before[cell]
        earlier = ocv[x >> 16]
        earlier += ((ocv[(x >> 16) + 1] - earlier) * ((x & 0xFFFF) >> 4)) >> 12
        x = surface[cell]
        slope = ocv[(x >> 16) + 1] - ocv[x >> 16]
        open_circuit = ocv[x >> 16] + ((slope * ((x & 0xFFFF) >> 4)) >> 12)
        ocv_changes[cell] = open_circuit - earlier + _ZERO

        factor = growth[cell] >> 10
        eta = ((eta >> 2) * factor) >> 8
        x = ((readings[first_cell + cell] - _ZERO) >> 4) - open_circuit - eta
        x -= (parameters[row + _M] * (drive[_HYSTERESIS] - _ZERO)) >> 12
        if x > _RESIDUAL_LIMIT:
            x = _RESIDUAL_LIMIT
        if x < 0 - _RESIDUAL_LIMIT:
            x = 0 - _RESIDUAL_LIMIT
        residuals[cell] = x + _ZERO

        if eta < 0:
            eta = 0 - eta
        factor -= 1024
        if factor < 0:
            factor = 0 - factor
        x = parameters[row + _E1] + ((mismatch * factor) >> 10)
        if x > 4096:
            x = 4096
        x = parameters[row + _E0] + doubt + (((eta >> 4) * x) >> 8)
        x += (parameters[row + _M] * (drive[_HYSTERESIS + _DOUBT] - _ZERO)) >> 12
        x += (((parameters[row + _K] * (drive[_SURFACE + _DOUBT] - _ZERO)) >> 12) * slope) >> 4
        if x > _RESIDUAL_LIMIT:
            x = _RESIDUAL_LIMIT
        errors[cell] = x
    return None


@micropython.viper
def _ocv_at(ocv: ptr32, soc: int) -> int:
    if soc < 0:
        soc = 0
    if soc >= _SOC_END:
        soc = _SOC_END - 1
    low = ocv[soc >> 16]
    return low + (((ocv[(soc >> 16) + 1] - low) * ((soc & 0xFFFF) >> 4)) >> 12)


@micropython.viper
def _soc_at(ocv: ptr32, voltage: int) -> int:
    low = 0
    high = _SOC_END >> 16
    if voltage <= ocv[low]:
        return 0
    if voltage >= ocv[high]:
        return _SOC_END - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if ocv[middle] <= voltage:
            low = middle
        else:
            high = middle
    return (low << 16) + ((((voltage - ocv[low]) << 11) // (ocv[high] - ocv[low])) << 5)


class Model:
    """Evaluates the cell file's model at each cell's estimated SOC and measured temperature."""

    SAVED = ("history", "growth")

    def __init__(self, config: Config, measure: Measure, counter: Counter, estimates: Estimates) -> None:
        own = config["model"]
        cells = config["cells"]
        self.measure = measure
        self.counter = counter
        self.estimates = estimates
        self.history = History(config)
        self.cells: int = cells
        self.mismatch: int = own["mismatch"]
        self.ocv = array("i", own["ocv"])
        self.table = array("i", own["table"])
        self.axes = array("i", (len(own["soc"]), len(own["temperature"])))
        self.axes.extend(array("i", own["soc"] + tuple(t + _ZERO for t in own["temperature"]) + own["surface"]))
        self.thermometer = array("i", [1 + index for index in own["thermometer"]])
        self.parameters = array("i", ([0] * _OFFSET + [_ZERO]) * cells)
        self.growth = ints(cells, 1 << 20)
        self.surface = ints(cells)
        self.before = ints(cells)
        self.errors = ints(cells)
        # These three are signed, and stored plus _ZERO.
        self.etas = ints(cells, _ZERO)
        self.ocv_changes = ints(cells, _ZERO)
        self.residuals = ints(cells, _ZERO)

    def step(self) -> None:
        slept_s = self.measure.slept_s
        if slept_s > 0:
            self.history.relax(slept_s)
        elif slept_s:
            self.history.guess(0, 0)
        self.history.step(self.counter.rate, self.counter.counted)
        self._evaluate()
        if slept_s < 0:
            self.history.guess(self.counter.rate, self._room())
            self._evaluate()

    def ocv_at(self, soc: int) -> int:
        """The OCV at a stored SOC."""
        return _ocv_at(self.ocv, soc)

    def soc_at(self, cell: int, ocv: int) -> int:
        """The stored SOC, from empty to full, at which this cell's surface would have that OCV."""
        lag = self.parameters[cell * _ROW + _OFFSET] - _ZERO
        return clip(_soc_at(self.ocv, ocv) - lag, SOC_ZERO, SOC_ZERO + ONE)

    def _room(self) -> int:
        """From 0 (Q12) if the first cell's voltage says full, to 1 if it says 85 % or less."""
        full = self.ocv_at(SOC_ZERO + ONE)
        seen = self.ocv_at(self.surface[0]) + self.residuals[0] - _ZERO
        span = full - self.ocv_at(SOC_ZERO + 17 * ONE // 20)
        return clip(mul_div(full - seen, 4096, span + 1), 0, 4096)

    def _evaluate(self) -> None:
        drive = self.history.drive
        readings = self.measure.readings
        _look_up(
            self.table,
            self.axes,
            drive,
            readings,
            self.thermometer,
            self.estimates.soc,
            self.surface,
            self.before,
            self.counter.moved,
            self.parameters,
            self.cells,
        )
        _predict(
            self.ocv,
            self.parameters,
            drive,
            readings,
            self.surface,
            self.before,
            self.growth,
            self.etas,
            self.ocv_changes,
            self.residuals,
            self.errors,
            self.measure.first_cell,
            self.cells,
            self.mismatch,
        )
