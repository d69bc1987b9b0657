"""Sums over the steps since each cell's particles were last weighed.

residual, error     the model's, 16 uV, below 2**17; at most 4095 samples are summed
SOC moved           Q24
"""

from bms_core.model import Model
from bms_core.viper import const, ints, micropython, ptr32

_ZERO = const(1 << 29)
_MOST_SAMPLES = const(4095)
_MOST_MOVED = const(1 << 27)

_STEPS = const(0)
_MOVED = const(1)  # plus _ZERO
_THROUGHPUT = const(2)
_SAMPLES = const(3)
_RESIDUAL = const(4)  # plus _ZERO
_ERROR = const(5)
_ROW = const(6)


@micropython.viper
def _add(
    sums: ptr32, moved: ptr32, residuals: ptr32, errors: ptr32, ages: ptr32, first_cell: int, cells: int
) -> object:
    blind = 0
    for channel in range(first_cell):
        blind |= ages[channel]
    for cell in range(cells):
        row = cell * _ROW
        if sums[row + _STEPS] < _MOST_SAMPLES and sums[row + _THROUGHPUT] < _MOST_MOVED:
            sums[row + _STEPS] = sums[row + _STEPS] + 1
            change = moved[cell] - _ZERO
            sums[row + _MOVED] = sums[row + _MOVED] + change
            if change < 0:
                change = 0 - change
            sums[row + _THROUGHPUT] = sums[row + _THROUGHPUT] + change
            if (blind | ages[first_cell + cell]) == 0:
                sums[row + _SAMPLES] = sums[row + _SAMPLES] + 1
                sums[row + _RESIDUAL] = sums[row + _RESIDUAL] + (residuals[cell] - _ZERO)
                sums[row + _ERROR] = sums[row + _ERROR] + errors[cell]
    return None


class Windows:
    """After `close(cell)`, the attributes describe the window that has just ended for that cell."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sums = ints(_ROW * model.cells)
        for cell in range(model.cells):
            self.close(cell)

    def step(self) -> None:
        model = self.model
        measure = model.measure
        _add(
            self.sums, model.counter.moved, model.residuals, model.errors, measure.ages, measure.first_cell, model.cells
        )

    def length(self, cell: int) -> int:
        return self.sums[cell * _ROW + _STEPS]

    def close(self, cell: int) -> None:
        sums = self.sums
        row = cell * _ROW
        self.steps = sums[row + _STEPS]
        self.moved = sums[row + _MOVED] - _ZERO
        self.throughput = sums[row + _THROUGHPUT]
        self.samples = samples = sums[row + _SAMPLES]
        if samples:
            self.residual = (sums[row + _RESIDUAL] - _ZERO) // samples
            self.error = sums[row + _ERROR] // samples
        else:
            self.residual = self.error = 0
        sums[row + _STEPS] = sums[row + _THROUGHPUT] = 0
        sums[row + _MOVED] = _ZERO
        self.drop_samples(cell)

    def drop_samples(self, cell: int) -> None:
        row = cell * _ROW
        self.sums[row + _SAMPLES] = self.sums[row + _ERROR] = 0
        self.sums[row + _RESIDUAL] = _ZERO
