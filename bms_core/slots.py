"""The bus: one array of integers through which the stages of the step talk to each other.

The pack's slots come first, then a row for each cell. No slot is ever negative, because ARM and x64 load
negative words differently: a signed value is stored plus ZERO, and an SOC plus SOC_ZERO.

Viper cannot import a constant, so each module repeats the ones it needs, as `_NAME`. A test holds them to these,
and a board is spared this module.
"""

from bms_core.viper import const

ZERO = const(1 << 29)
ONE = const(1 << 24)  # SOC, SOH and their sigmas are Q24
SOC_ZERO = const(1 << 21)  # an estimate may stray an eighth below empty
SOC_END = const(5 << 22)  # and an eighth above full
UNKNOWN_SLEEP = const(1 << 29)
BLINK_S = const(1)  # through a sleep this short the estimates go on as if there had been none
STUCK = const(3 << 20)  # the stillness at which a sensor is taken to be stuck

END = const(0)  # of the last cell's row

# From measure.
VALID = const(1)  # all of this step's readings are good
STALE = const(2)  # some reading has been bad for too long to bridge
SLEPT = const(3)  # on the first valid step after a boot, a sleep or a loss of the current: seconds, or UNKNOWN_SLEEP
CURRENT = const(4)  # the input's unit, signed; zero once it is stale
CURRENT_AGE = const(5)  # steps since the last good reading
LOWEST_VOLTAGE = const(6)  # microvolts
HIGHEST_VOLTAGE = const(7)
COLDEST = const(8)  # of the thermometers: millidegrees Celsius, signed
HOTTEST = const(9)

# From the counter and the history, all signed. RATE to SURFACE_LAG are what the resistances multiply.
COUNTED = const(10)  # in this step: 1e-7 of the cell file's capacity
RATE = const(11)  # C, Q12, like the next five
SOFT_RATE = const(12)
FIRST_LAG = const(13)  # of three
SURFACE_LAG = const(16)
HYSTERESIS = const(17)  # Q12, -1 to 1
DOUBT = const(5)  # added to the slot of a lag or of the hysteresis: how far out it may be

# From the estimator.
READY = const(23)  # every SOC has been found from the voltage, or checked against it
OFFSET = const(24)  # of the current sensor: 1/256 of the input's unit, signed

# From the pack and the display.
PACK_SOC = const(25)  # 0 to 1, like DISPLAY_SOC
PACK_SOC_SIGMA = const(26)
PACK_SOH = const(27)
PACK_SOH_SIGMA = const(28)
PACK_R0 = const(29)  # 16 uV per C
DISPLAY_SOC = const(30)
TRUSTED = const(31)  # VALID and READY

# From the limits: the current (C, Q12), and in the next slot the power (C times mean cell volts, Q12).
CHARGE_LIMIT = const(32)
DISCHARGE_LIMIT = const(34)

# From protection. faults.py names the bits of the last two.
ALLOWED = const(36)  # bit 0: charge; bit 1: discharge; bit 2: the precharge path
WARNINGS = const(37)
TRIPS = const(38)

# From measure, for protection.
OLDEST = const(39)  # steps since a good reading, of the sensor that has gone longest without
STILLEST = const(40)  # how much has happened that a sensor should have shown and did not, up to STUCK
SPLIT = const(41)  # how far two neighbouring cells lie on either side of the mean: microvolts

BLEED_STEPS = const(42)  # left in this burst of balancing

# Slots 44 to 67 are named in jobs/slots.py.

FIRST_ROW = const(68)
ROW = const(32)

# In a cell's row. From measure:
VOLTAGE = const(0)  # microvolts, the last good reading
TEMPERATURE = const(2)  # millidegrees Celsius, signed, the last good reading
USABLE = const(3)  # this step's current, voltage and temperature are all good
# The counter moves the SOC, and the estimator corrects it and owns the next four:
SOC = const(4)
SOC_SIGMA = const(5)
SOH = const(6)
SOH_SIGMA = const(7)
SOC_PER_COUNT = const(8)  # COUNT_GAIN / SOH
MOVED = const(9)  # this step's counted change of SOC, signed
SHOWN_SOC = const(11)  # the SOC from 0 to 1, with nothing added
# From balancing:
DISTURBED = const(1)  # this cell or a neighbour is bleeding
BLEED = const(10)  # the cell's resistor is to be on
# From the RLS:
GROWTH = const(12)  # resistance over the cell file's, Q20
R0 = const(13)  # 16 uV per C
# From the model. Voltages are in units of 16 uV.
RESISTANCES = const(14)  # the cell file's R0, Rct, R1, R2 and R3 here and now, per C
HYSTERESIS_VOLTAGE = const(19)
ERROR_AT_REST = const(20)
ERROR_RATIO = const(21)  # Q12
SURFACE_GAIN = const(22)  # SOC per C, Q12
SURFACE = const(23)  # the surface SOC, stored as an SOC
SURFACE_OFFSET = const(24)  # that less the SOC, signed
EARLIER_SURFACE = const(25)  # where it was a step ago, had the SOC been corrected by then
OCV = const(26)  # at the surface
OCV_CHANGE = const(27)  # since EARLIER_SURFACE, signed
ETA = const(28)  # the cell file's overpotential, signed
RESIDUAL = const(29)  # measured less predicted voltage, signed
ERROR = const(30)  # how large the residual tends to be at the right SOC

COUNT_GAIN = const(54976)  # the SOC of one count at an SOH of 1: 2**24 / 1e7, Q15
