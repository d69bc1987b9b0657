"""Integer arithmetic for quantities whose range is too wide for a plain product."""

from bms_core.viper import const, micropython

_LIMIT = const(1 << 28)
_DIGITS = const(1 << 15)


@micropython.viper
def mul_div(a: int, b: int, divisor: int) -> int:
    """a b / divisor to within 2**-12 and half a unit, saturating at +-2**28. The divisor is positive."""
    sign = 1
    if a < 0:
        a = 0 - a
        sign = -1
    if b < 0:
        b = 0 - b
        sign = 0 - sign
    # Cut each operand to 15 binary digits and keep count of those dropped, as floating point would.
    shift = 0
    while a >= _DIGITS << 3:
        a >>= 3
        shift += 3
    while b >= _DIGITS << 3:
        b >>= 3
        shift += 3
    while divisor >= _DIGITS << 3:
        divisor >>= 3
        shift -= 3
    while a >= _DIGITS:
        a = (a + 1) >> 1
        shift += 1
    while b >= _DIGITS:
        b = (b + 1) >> 1
        shift += 1
    while divisor >= _DIGITS:
        divisor = (divisor + 1) >> 1
        shift -= 1
    a *= b
    b = a // divisor
    a -= b * divisor
    while shift > 0 and b < _LIMIT:
        a <<= 1
        b <<= 1
        shift -= 1
        if a >= divisor:
            a -= divisor
            b += 1
    if shift < 0:
        b = ((b >> (-1 - shift)) + 1) >> 1
    elif a + a >= divisor:
        b += 1
    if b > _LIMIT:
        b = _LIMIT
    return sign * b


@micropython.viper
def square_root(x: int) -> int:
    """The whole part of the square root of 0 <= x < 2**30."""
    root = 0
    bit = 1 << 14
    while bit:
        trial = root + bit
        if trial * trial <= x:
            root = trial
        bit >>= 1
    return root


@micropython.viper
def clip(x: int, low: int, high: int) -> int:
    if x < low:
        return low
    if x > high:
        return high
    return x
