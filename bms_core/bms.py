"""The BMS: its stages, and the step that runs them."""

from bms_core import pack
from bms_core.counter import Counter
from bms_core.display import Display
from bms_core.estimates import Estimates
from bms_core.inputs import CURRENT, FIRST_THERMOMETER, SLEPT_S, reading
from bms_core.limits import Limit
from bms_core.measure import Measure
from bms_core.model import Model
from bms_core.outputs import columns
from bms_core.resistance import Resistance
from bms_core.viper import Config, const, ints, micropython, ptr32

CONFIG_VERSION = const(1)
_FIRST_CELL_OUTPUT = const(12)


@micropython.viper
def _copy(target: ptr32, start: int, source: ptr32, count: int) -> object:
    for index in range(count):
        target[start + index] = source[index]
    return None


class Bms:
    """Call `update` once a period, or fill `inputs` and call `step`, which allocates nothing.

    `config` is made on the host, by `bms flash` or `host_sim.config.compile_config`.
    """

    SAVED = ("estimates", "model", "resistance", "estimator", "display")

    def __init__(self, config: Config) -> None:
        if config.get("version") != CONFIG_VERSION:
            raise ValueError("the configuration was compiled for another version of bms_core: compile it again")
        self.cells: int = config["cells"]
        self.current_lsb_a: float = config["current_lsb_a"]
        self.measure = Measure(config)
        self.estimates = Estimates(config)
        self.counter = Counter(config, self.measure, self.estimates)
        self.model = Model(config, self.measure, self.counter, self.estimates)
        self.resistance = Resistance(config, self.model)
        # Imported by name, so that a board loads only the estimator that it uses.
        self.estimator = __import__(config["estimator"]["module"], None, None, ["*"]).Estimator(config, self.model)
        self.charge = Limit(config, self.model, 1)
        self.discharge = Limit(config, self.model, -1)
        self.pack = pack.Pack(config, self.estimates, self.resistance.r0)
        self.display = Display(config, self.counter)
        self.columns = columns(config)
        self.inputs = self.measure.inputs
        self.outputs = ints(len(self.columns))

    def step(self) -> None:
        """One period: from `inputs` to `outputs`."""
        self.measure.step()  # calibrate and check the readings
        self.counter.step()  # count charge into each SOC
        self.model.step()  # predict each voltage
        self.resistance.step()  # R0 by RLS
        self.estimator.step()  # correct SOC, then SOH
        self.charge.step()  # power limits, low-pass filtered
        self.discharge.step()
        self.pack.step()  # follow the limiting cells
        self.display.step(self.pack.values[pack.SOC])
        self._publish()

    def update(
        self,
        current_a: "float | None",
        cell_v: "float | list[float] | None",
        temperature_c: "float | list[float] | None",
        slept_s: float = 0,
    ) -> None:
        """One period from readings in SI units: a list each for several cells or thermometers, None if missing."""
        inputs = self.inputs
        first_cell = len(inputs) - self.cells
        self._fill(first_cell, len(inputs), cell_v, 1e-6)
        self._fill(FIRST_THERMOMETER, first_cell, temperature_c, 1e-3)
        inputs[CURRENT] = reading(current_a, self.current_lsb_a)
        inputs[SLEPT_S] = reading(slept_s, 1)
        self.step()

    def read(self, name: str) -> float:
        """The output of that name, in SI units or as a fraction."""
        for index, (column, scale) in enumerate(self.columns):
            if column == name:
                return self.outputs[index] * scale
        raise KeyError("no output is called " + name)

    def _fill(self, start: int, end: int, values: "float | list[float] | None", unit: float) -> None:
        given = [values] if values is None or isinstance(values, (int, float)) else values
        if len(given) != end - start:
            raise ValueError("%d readings given where the configuration has %d" % (len(given), end - start))
        for index, value in enumerate(given):
            self.inputs[start + index] = reading(value, unit)

    def _publish(self) -> None:
        out = self.outputs
        values = self.pack.values
        out[0] = values[pack.SOC]
        out[1] = values[pack.SOC_SIGMA]
        out[2] = self.display.soc
        out[3] = values[pack.SOH]
        out[4] = values[pack.SOH_SIGMA]
        out[5] = values[pack.R0]
        out[6] = self.charge.current
        out[7] = self.discharge.current
        out[8] = self.charge.power
        out[9] = self.discharge.power
        out[10] = self.estimates.offset
        out[11] = self.measure.valid and self.estimates.ready
        cells = self.cells
        if cells > 1:
            _copy(out, _FIRST_CELL_OUTPUT, self.pack.cell_soc, cells)
            _copy(out, _FIRST_CELL_OUTPUT + cells, self.estimates.soh, cells)
            _copy(out, _FIRST_CELL_OUTPUT + 2 * cells, self.resistance.r0, cells)
