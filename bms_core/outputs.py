"""`Bms.outputs`: a copy of some slots of the bus. An output times its scale is its value in SI units."""

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_OFFSET = const(24)
_PACK_SOC = const(25)
_PACK_SOC_SIGMA = const(26)
_PACK_SOH = const(27)
_PACK_SOH_SIGMA = const(28)
_PACK_R0 = const(29)
_DISPLAY_SOC = const(30)
_TRUSTED = const(31)
_CHARGE_LIMIT = const(32)
_DISCHARGE_LIMIT = const(34)
_ALLOWED = const(36)
_WARNINGS = const(37)
_TRIPS = const(38)
_FIRST_ROW = const(68)
_ROW = const(32)
_SOH = const(6)
_SHOWN_SOC = const(11)
_BLEED = const(10)
_R0 = const(13)

_FRACTION = 1 / (1 << 24)
_SIGNED = const(1 << 16)  # added to a slot that holds its value plus _ZERO
_BIT = const(1 << 17)  # added, times 1, 2 or 3, to a slot of which only the first, second or third bit is wanted


def columns(config: Config) -> "list[tuple[str, float, int]]":
    """The name, the scale and the slot of each output, in order."""
    cells = config["cells"]
    amperes = config["capacity_ah"] / 4096
    ohms = 16e-6 / config["capacity_ah"]
    result = [
        ("soc", _FRACTION, _PACK_SOC),
        ("soc_sigma", _FRACTION, _PACK_SOC_SIGMA),
        ("display_soc", _FRACTION, _DISPLAY_SOC),
        ("soh", _FRACTION, _PACK_SOH),
        ("soh_sigma", _FRACTION, _PACK_SOH_SIGMA),
        ("r0_ohm", ohms, _PACK_R0),
        ("charge_limit_a", amperes, _CHARGE_LIMIT),
        ("discharge_limit_a", amperes, _DISCHARGE_LIMIT),
        ("charge_limit_w", amperes * cells, _CHARGE_LIMIT + 1),
        ("discharge_limit_w", amperes * cells, _DISCHARGE_LIMIT + 1),
        ("current_offset_a", config["current_lsb_a"] / 256, _OFFSET + _SIGNED),
        ("valid", 1, _TRUSTED),
        ("charge_on", 1, _ALLOWED + _BIT),
        ("discharge_on", 1, _ALLOWED + 2 * _BIT),
        ("precharge_on", 1, _ALLOWED + 3 * _BIT),
        ("warnings", 1, _WARNINGS),
        ("trips", 1, _TRIPS),
    ]
    result.extend(config["power_outputs"])
    if cells > 1:
        for name, scale, slot in (
            ("soc", _FRACTION, _SHOWN_SOC),
            ("soh", _FRACTION, _SOH),
            ("r0_ohm", ohms, _R0),
            ("bleeding", 1, _BLEED),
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
