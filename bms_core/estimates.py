"""What is known about each cell. The counter moves the SOC; the estimator corrects it and owns the rest."""

from bms_core.arithmetic import mul_div
from bms_core.viper import Config, const, ints

ONE = const(1 << 24)
SOC_ZERO = const(1 << 21)  # `soc` is stored plus this, as an estimate may stray below empty
SOC_END = const(5 << 22)  # stored SOCs are below this
SOH_MIN = const(2 * (1 << 24) // 5)
SOH_MAX = const(5 << 22)


class Estimates:
    """One entry a cell in each array, all Q24."""

    SAVED = ("soc", "soc_sigma", "soh", "soh_sigma", "soc_per_count", "offset")

    def __init__(self, config: Config) -> None:
        cells = config["cells"]
        initial = config["initial_soc"]
        self.soc = ints(cells, SOC_ZERO + (ONE if initial is None else initial))
        self.soc_sigma = ints(cells, ONE // 2)
        self.soh = ints(cells)
        self.soh_sigma = ints(cells)
        self.soc_per_count = ints(cells)  # Q15 of the SOC's unit, for each 1e-7 of the cell file's capacity
        self.offset = 0  # of the current sensor, as learnt, in the input's unit
        self.ready = False  # every SOC has been found from the voltage, or checked against it
        for cell in range(cells):
            self.set_soh(cell, ONE, 0)

    def set_soh(self, cell: int, soh: int, sigma: int) -> None:
        self.soh[cell] = soh
        self.soh_sigma[cell] = sigma
        # 2**15 2**24 / 1e7 is 54976 to within 1e-5.
        self.soc_per_count[cell] = mul_div(54976, ONE, soh)
