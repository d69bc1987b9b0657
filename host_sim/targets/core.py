"""What every target offers, and the core run by CPython itself."""

from array import array
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bms_core import Bms
from host_sim.config import Config

Rows = NDArray[np.int32]


class Core(Protocol):
    """A running core. `step` and `run` advance the same state and may be mixed."""

    def step(self, inputs: Sequence[int]) -> Sequence[int]:
        """One step, for closed loops. The result belongs to the caller."""

    def run(self, inputs: Rows) -> Rows:
        """One step for each row of `inputs`; a row of outputs for each."""


def check_width(given: int, expected: int) -> None:
    if given != expected:
        raise ValueError(f"this core takes {expected} inputs a step, not {given}")


def run_by_step(core: Core, inputs: Rows, output_width: int) -> Rows:
    outputs = np.empty((len(inputs), output_width), np.int32)
    for index, row in enumerate(inputs.tolist()):
        outputs[index] = core.step(row)
    return outputs


class CPythonCore:
    def __init__(self, config: Config) -> None:
        self.bms = Bms(config)

    def step(self, inputs: Sequence[int]) -> Sequence[int]:
        bms = self.bms
        check_width(len(inputs), len(bms.inputs))
        bms.inputs[:] = array("i", inputs)
        bms.step()
        bms.idle()
        return bms.outputs[:]

    def run(self, inputs: Rows) -> Rows:
        return run_by_step(self, inputs, len(self.bms.outputs))
