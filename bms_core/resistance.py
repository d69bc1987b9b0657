"""R0 by recursive least squares on differences of voltage and current (Fridholm, paper 3, 5.1).

The unknown is `growth`, the resistance over the cell file's, so what was learnt at one temperature and SOC
still holds at another. The regressor is the change of current times the file's resistance:

    phi = change of eta         y = change of v - change of OCV
    information = lambda information + phi**2                       the inverse of the paper's P
    growth += phi (y - growth phi) / information

Inside the dead zone of the current nothing changes, forgetting included, so a rest cannot wind the gain up.
The error is clipped to |phi|, which bounds what one bad sample can do. R0 is growth times the file's
resistance one second after a step of 1C.

    phi, y          64 uV; both are halved until |phi| < 2**11
    information     (64 uV)**2, below 2**30
    1 - lambda      Q12, 0.005 to 0.1
    growth          Q20, 1/4 to 8
    R0              16 uV per C
"""

from array import array

from bms_core.model import Model
from bms_core.viper import Config, const, ints, micropython, ptr32

_ZERO = const(1 << 29)
_PARAMETER_ROW = const(10)
_RESISTANCES = const(5)
_PHI_LIMIT = const(1 << 11)
_LEAST_INFORMATION = const(1 << 14)
_LEAST_GROWTH = const(1 << 18)
_MOST_GROWTH = const((8 << 20) - 1)


@micropython.viper
def _learn(
    growth: ptr32,
    information: ptr32,
    last: ptr32,
    readings: ptr32,
    ages: ptr32,
    etas: ptr32,
    ocv_changes: ptr32,
    first_cell: int,
    cells: int,
    forgetting: int,
    excited: int,
) -> object:
    """`last` has each cell's voltage and eta of the step before; a voltage of 0 marks a refused reading."""
    for cell in range(cells):
        voltage = 0
        if ages[first_cell + cell] == 0:
            voltage = (readings[first_cell + cell] - _ZERO) >> 4
        if excited and voltage and last[2 * cell]:
            phi = (etas[cell] - last[2 * cell + 1] + 2) >> 2
            y = (voltage - last[2 * cell] - (ocv_changes[cell] - _ZERO) + 2) >> 2
            if phi < 0:
                phi = 0 - phi
                y = 0 - y
            while phi >= _PHI_LIMIT:
                phi >>= 1
                y >>= 1
            estimate = growth[cell]
            y -= ((estimate >> 6) * phi + 8192) >> 14
            if y > phi:
                y = phi
            if y < 0 - phi:
                y = 0 - phi
            total = information[cell]
            total += phi * phi - (((total >> 10) * forgetting) >> 2)
            if total < _LEAST_INFORMATION:
                total = _LEAST_INFORMATION
            information[cell] = total
            estimate += ((phi * y) << 7) // ((total >> 13) + 1)
            if estimate < _LEAST_GROWTH:
                estimate = _LEAST_GROWTH
            if estimate > _MOST_GROWTH:
                estimate = _MOST_GROWTH
            growth[cell] = estimate
        last[2 * cell] = voltage
        last[2 * cell + 1] = etas[cell]
    return None


@micropython.viper
def _report(r0: ptr32, growth: ptr32, parameters: ptr32, response: ptr32, cells: int) -> object:
    """`response` (Q10) is how much of each resistance shows a second after a step of 1C."""
    for cell in range(cells):
        total = 0
        for term in range(_RESISTANCES):
            total += (parameters[cell * _PARAMETER_ROW + term] * response[term]) >> 10
        factor = growth[cell] >> 10
        r0[cell] = (total >> 10) * factor + (((total & 1023) * factor) >> 10)
    return None


class Resistance:
    """Learns `model.growth`, and gives each cell's R0."""

    SAVED = ("information",)

    def __init__(self, config: Config, model: Model) -> None:
        own = config["resistance"]
        self.model = model
        self.dead_zone: int = own["dead_zone"]
        self.forgetting: int = own["forgetting"]
        self.response = array("i", own["response"])
        self.information = ints(model.cells, own["information"])
        self.last = ints(2 * model.cells)
        self.r0 = ints(model.cells)
        self.last_rate = 0
        self.last_usable = False

    def step(self) -> None:
        model = self.model
        measure = model.measure
        rate = model.counter.rate
        # Until the SOC is known, eta also changes because the point in the tables does.
        usable = model.estimates.ready and measure.ages[0] == 0 and not measure.slept_s
        excited = usable and self.last_usable and abs(rate - self.last_rate) > self.dead_zone
        self.last_rate = rate
        self.last_usable = usable
        _learn(
            model.growth,
            self.information,
            self.last,
            measure.readings,
            measure.ages,
            model.etas,
            model.ocv_changes,
            measure.first_cell,
            model.cells,
            self.forgetting,
            excited,
        )
        _report(self.r0, model.growth, model.parameters, self.response, model.cells)
