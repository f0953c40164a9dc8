"""Numbers that devices and historians send in place of a reading."""

_EITHER_SIGN = (
    999,
    999.9,
    9999,
    9999.9,
    99999,
    999999,
    327.67,
    327.68,
    3276.7,
    3276.8,
    32767,
    32768,
)
CODES = (
    *_EITHER_SIGN,
    *(-code for code in _EITHER_SIGN),
    *(-127, -128, -273.15, -273),  # a one-wire probe that is unplugged, and 0 K
    *(655.35, 6553.5, 65535, 2**31 - 1, -(2**31), 2**32 - 1),
)


def codes_outside(low: float, high: float) -> tuple[float, ...]:
    return tuple(code for code in CODES if not low <= code <= high)
