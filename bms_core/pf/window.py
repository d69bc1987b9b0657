"""Sums over the steps since each cell's particles were last weighed.

residual, error     the model's, 16 uV, below 2**17; at most 3800 samples are summed
changes of SOC      Q24
"""

from bms_core.viper import const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_FIRST_ROW = const(68)
_ROW = const(32)
_USABLE = const(3)
_MOVED = const(9)
_RESIDUAL = const(29)
_ERROR = const(30)

_MOST_STEPS = const(3800)
_MOST_THROUGHPUT = const(1 << 27)

_STEPS = const(0)
_NET = const(1)  # change of SOC, plus _ZERO
_THROUGHPUT = const(2)
_SAMPLES = const(3)
_RESIDUALS = const(4)  # plus _ZERO
_ERRORS = const(5)
_WINDOW = const(6)


def new_windows(cells: int) -> "tuple[ptr32, list[ptr32]]":
    """All the cells' windows in one array, and a view of each."""
    windows = words((0, _ZERO, 0, 0, _ZERO, 0) * cells)
    return windows, [ptr32(memoryview(windows)[at : at + _WINDOW]) for at in range(0, len(windows), _WINDOW)]


@micropython.viper
def add_step(bus: ptr32, windows: ptr32) -> object:
    at = 0
    row = _FIRST_ROW
    while row < bus[_END]:
        if windows[at + _STEPS] < _MOST_STEPS and windows[at + _THROUGHPUT] < _MOST_THROUGHPUT:
            windows[at + _STEPS] = windows[at + _STEPS] + 1
            change = bus[row + _MOVED] - _ZERO
            windows[at + _NET] = windows[at + _NET] + change
            if change < 0:
                change = 0 - change
            windows[at + _THROUGHPUT] = windows[at + _THROUGHPUT] + change
            if bus[row + _USABLE]:
                windows[at + _SAMPLES] = windows[at + _SAMPLES] + 1
                windows[at + _RESIDUALS] = windows[at + _RESIDUALS] + (bus[row + _RESIDUAL] - _ZERO)
                windows[at + _ERRORS] = windows[at + _ERRORS] + bus[row + _ERROR]
        at += _WINDOW
        row += _ROW
    return None


def shift_residuals(window: ptr32, change: int) -> None:
    """Add to each residual of the few steps that a weighing takes."""
    window[_RESIDUALS] += window[_SAMPLES] * change


@micropython.viper
def empty(window: ptr32) -> object:
    window[_STEPS] = 0
    window[_NET] = _ZERO
    window[_THROUGHPUT] = 0
    window[_SAMPLES] = 0
    window[_RESIDUALS] = _ZERO
    window[_ERRORS] = 0
    return None
