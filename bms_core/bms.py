"""The BMS: its stages, and the step that runs them."""

from bms_core.bus import learnt_slots, new_bus
from bms_core.counter import Counter
from bms_core.display import Display
from bms_core.history import History
from bms_core.inputs import CURRENT, FIRST_THERMOMETER, SLEPT_S, reading
from bms_core.limits import Limit
from bms_core.measure import Measure
from bms_core.model import Model
from bms_core.outputs import Outputs, columns
from bms_core.pack import combine_cells
from bms_core.parameters import Parameters
from bms_core.protection import Protection
from bms_core.resistance import Resistance
from bms_core.viper import Config, const, heap_lock, heap_unlock, micropython

CONFIG_VERSION = const(1)


class Bms:
    """Call `update` once a period, or fill `inputs` and call `step`, which allocates nothing, and then `idle`.

    `config` is made on the host, by `bms flash` or `host_sim.config.compile_config`.
    """

    def __init__(self, config: Config) -> None:
        if config.get("version") != CONFIG_VERSION:
            raise ValueError("the configuration was compiled for another version of bms_core: compile it again")
        # The tables are copied, so a board can drop `config` once it has its Bms.
        self.config = {key: value for key, value in config.items() if not isinstance(value, dict)}
        self.bus = new_bus(config)
        measure = Measure(config)
        self.protection = Protection(config, self.bus)
        self.history = History(config, self.bus)
        self.parameters = Parameters(config)
        self.model = Model(config)
        self.resistance = Resistance(config)
        self.limits = (Limit(config, "charge"), Limit(config, "discharge"))
        # These are imported by name, so that a board loads only what it uses.
        self._modules = (config["estimator"]["module"],) + config["jobs"]
        self.estimator = __import__(self._modules[0], None, None, ["*"]).Estimator(config, self)
        self.jobs = [__import__(name, None, None, ["*"]).Job(config, self) for name in config["jobs"]]
        self.display = Display(config)
        publish = Outputs(config)
        self.inputs = measure.inputs
        self.outputs = publish.values
        self._columns: "dict[str, tuple[int, float]]" = {}
        # MicroPython borrows the frames of larger bytecode functions from the heap, unless that is locked.
        self._guards = (heap_lock, heap_unlock) if hasattr(self.estimator, "fixed_point") else (tuple, tuple)
        # Bound once: on a small board, finding a method takes longer than most of these take to run.
        self._stages = (
            measure.step,
            self.protection.step,
            Counter(config).step,
            self.history.step,
            self.parameters.step,
            self.model.step,
            self.resistance.step,
            self.estimator.step,
            self.limits[0].step,
            self.limits[1].step,
            self.display.step,
            publish.step,
        )

    @micropython.viper
    def step(self) -> object:
        """One period: from `inputs` to `outputs`. slots.py says what each stage leaves on the bus."""
        measure, protect, count, follow, look_up, predict, rls, estimate, charge, discharge, show, publish = (
            self._stages
        )
        bus = self.bus
        lock, unlock = self._guards
        lock()
        try:
            measure(bus)  # calibrate and check the readings
            protect(bus)  # before any estimate, so that it depends on none
            count(bus)  # count charge into each SOC
            follow(bus)  # polarisation and hysteresis
            look_up(bus)  # each cell's resistances at its SOC and temperature
            predict(bus)  # each cell's voltage
            rls(bus)  # R0
            estimate(bus)  # the SOC and SOH particle filters
            combine_cells(bus)  # follow the limiting cells
            charge(bus)  # power limits, low-pass filtered
            discharge(bus)
            show(bus)  # the display SOC
            publish(bus)
        finally:
            unlock()
        return None

    def idle(self) -> None:
        """The slow jobs' turn: call it once after each `step`. It may allocate; its results show a step later."""
        for job in self.jobs:
            job.run(self.bus)

    def learnt(self) -> "dict[str, list[memoryview]]":
        """Views of all that has been learnt, by who learnt it. bms_core.state saves and restores them."""
        parts = {
            "core": learnt_slots(self.bus) + self.history.learnt() + self.resistance.learnt() + self.display.learnt(),
            "protection": self.protection.learnt(),
        }
        for name, owner in zip(self._modules, [self.estimator] + self.jobs):
            parts[name] = owner.learnt()
        return parts

    def update(
        self,
        current_a: "float | None",
        cell_v: "float | list[float] | None",
        temperature_c: "float | list[float] | None",
        slept_s: float = 0,
    ) -> None:
        """One period from readings in SI units: a list each for several cells or thermometers, None if missing."""
        inputs = self.inputs
        first_cell = len(inputs) - self.config["cells"]
        self._fill(first_cell, len(inputs), cell_v, 1e-6)
        self._fill(FIRST_THERMOMETER, first_cell, temperature_c, 1e-3)
        inputs[CURRENT] = reading(current_a, self.config["current_lsb_a"])
        inputs[SLEPT_S] = reading(slept_s, 1)
        self.step()
        self.idle()

    def read(self, name: str) -> float:
        """The output of that name, in SI units or as a fraction."""
        if not self._columns:
            self._columns = {column[0]: (index, column[1]) for index, column in enumerate(columns(self.config))}
        index, scale = self._columns[name]
        return self.outputs[index] * scale

    def _fill(self, start: int, end: int, values: "float | list[float] | None", unit: float) -> None:
        given = [values] if values is None or isinstance(values, (int, float)) else values
        if len(given) != end - start:
            raise ValueError("%d readings given where the configuration has %d" % (len(given), end - start))
        for index, value in enumerate(given):
            self.inputs[start + index] = reading(value, unit)
