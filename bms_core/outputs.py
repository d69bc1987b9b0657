"""`Bms.outputs`: a copy of some slots of the bus. An output times its scale is its value in SI units."""

from bms_core import slots
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_FIRST_ROW = const(68)
_ROW = const(32)

_FRACTION = 1 / (1 << 24)
_SIGNED = const(1 << 16)  # added to a slot that holds its value plus _ZERO
_BIT = const(1 << 17)  # added, times 1, 2 or 3, to a slot of which only the first, second or third bit is wanted


def columns(config: Config) -> "list[tuple[str, float, int]]":
    """The name, the scale and the slot of each output, in order."""
    cells = config["cells"]
    amperes = config["capacity_ah"] / 4096
    ohms = 16e-6 / config["capacity_ah"]
    result = [
        ("soc", _FRACTION, slots.PACK_SOC),
        ("soc_sigma", _FRACTION, slots.PACK_SOC_SIGMA),
        ("display_soc", _FRACTION, slots.DISPLAY_SOC),
        ("soh", _FRACTION, slots.PACK_SOH),
        ("soh_sigma", _FRACTION, slots.PACK_SOH_SIGMA),
        ("r0_ohm", ohms, slots.PACK_R0),
        ("charge_limit_a", amperes, slots.CHARGE_LIMIT),
        ("discharge_limit_a", amperes, slots.DISCHARGE_LIMIT),
        ("charge_limit_w", amperes * cells, slots.CHARGE_LIMIT + 1),
        ("discharge_limit_w", amperes * cells, slots.DISCHARGE_LIMIT + 1),
        ("current_offset_a", config["current_lsb_a"] / 256, slots.OFFSET + _SIGNED),
        ("valid", 1, slots.TRUSTED),
        ("charge_on", 1, slots.ALLOWED + _BIT),
        ("discharge_on", 1, slots.ALLOWED + 2 * _BIT),
        ("precharge_on", 1, slots.ALLOWED + 3 * _BIT),
        ("warnings", 1, slots.WARNINGS),
        ("trips", 1, slots.TRIPS),
    ]
    result += config["power_outputs"]
    if cells > 1:
        for name, scale, slot in (
            ("soc", _FRACTION, slots.SHOWN_SOC),
            ("soh", _FRACTION, slots.SOH),
            ("r0_ohm", ohms, slots.R0),
            ("bleeding", 1, slots.BLEED),
        ):
            result += [("cell%d_%s" % (n + 1, name), scale, _FIRST_ROW + _ROW * n + slot) for n in range(cells)]
    return result


class Outputs:
    def __init__(self, config: Config) -> None:
        self.sources = words([slot for _, _, slot in columns(config)] + [0])
        self.values = words([0] * (len(self.sources) - 1))

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        sources = ptr32(self.sources)
        values = ptr32(self.values)
        index = 0
        slot = sources[0]
        while slot:
            if slot < _SIGNED:
                values[index] = bus[slot]
            elif slot < _BIT:
                values[index] = bus[slot - _SIGNED] - _ZERO
            else:
                values[index] = (bus[slot & 255] >> ((slot >> 17) - 1)) & 1
            index += 1
            slot = sources[index]
        return None
