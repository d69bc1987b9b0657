"""The OCV table: a voltage (16 uV) for every 1/256 of SOC, as the bus stores SOC. It never falls."""

from bms_core.viper import const, micropython, ptr32

# From slots.py.
_SOC_END = const(5 << 22)


@micropython.viper
def ocv_at(ocv: ptr32, soc: int) -> int:
    if soc < 0:
        soc = 0
    if soc >= _SOC_END:
        soc = _SOC_END - 1
    low = ocv[soc >> 16]
    return low + (((ocv[(soc >> 16) + 1] - low) * ((soc & 0xFFFF) >> 4)) >> 12)


@micropython.viper
def soc_at(ocv: ptr32, voltage: int) -> int:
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
