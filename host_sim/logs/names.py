"""What testers and loggers call their columns, units and states. To support another maker, add its words here."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


def _spellings(units: dict[str, str]) -> dict[str, str]:
    return {spelling: unit for unit, spellings in units.items() for spelling in spellings.split()}


_AMPERES = _spellings(
    {"A": "a amp amps ampere amperes", "mA": "ma mamp mamps milliamp milliamps milliampere", "uA": "ua microamps"}
)
_VOLTS = _spellings({"V": "v volt volts vdc", "mV": "mv mvolt mvolts millivolt millivolts"})
_DEGREES = _spellings(
    {"C": "c oc degc degreec degreesc celsius degreecelsius", "F": "f degf fahrenheit", "K": "k kelvin"}
)
# For each role that a column can have: spelling -> unit.
UNITS = {
    "time": _spellings(
        {
            "s": "s sec secs second seconds sek 秒",
            "ms": "ms msec msecs millis millisec millisecond milliseconds",
            "us": "us usec micros microseconds",
            "ns": "ns nanoseconds",
            "min": "m min mins minute minutes mn mmss",
            "h": "h hr hrs hour hours std hmm hhmm",
            "d": "d day days",
        }
    ),
    **dict.fromkeys(("current", "charge", "discharge"), _AMPERES),
    **dict.fromkeys(("voltage", "cell"), _VOLTS),
    "temperature": _DEGREES,
    "power": _spellings({"W": "w watt watts", "kW": "kw", "mW": "mw"}),
    "speed": _spellings({"m/s": "mps ms", "km/h": "kmh kph kmph", "mph": "mph"}),
}
# A value in the unit is this fraction of one in seconds, amperes, volts, watts or metres a second.
_FACTORS = {"min": 60, "h": 3600, "d": 86400, "kW": 1000, "km/h": 1 / 3.6, "mph": 0.44704}
_DIVISORS = {"ms": 1e3, "us": 1e6, "ns": 1e9, "mA": 1e3, "uA": 1e6, "mV": 1e3, "mW": 1e3}

_PACK = "(?:battery|batterie|batt?|b|pack|total|tot|stack|module|string|terminal|main|sum|bms|akku)"
_ACTUAL = "(?:measured|meas|actual|act|inst|instant|real|now|dc)"
_VOLTAGE = "(?:voltage|voltages|volts?|vol|potential|spannung|tension|tensione|voltaje|tensao|spanning|电压|電壓|電圧)"
_CURRENT = "(?:current|curr?|amperage|strom|stromstarke|courant|intensite|corriente|corrente|stroom|电流|電流)"
_TEMPERATURE = "(?:temperature|temperatur|temperatura|temp|温度|溫度)"
_CELL = "(?:cell|cel|zelle|cellule|celda|单体)"

# The names of each role, the most trusted first, in lower case without spaces, punctuation, accents or unit. The
# empty name is a heading that is only a unit, such as "Amps". Digits in a name are the number of a cell or sensor.
NAMES = {
    "time": (
        # Arbin, Maccor, Neware, Bitrode, Digatron, Novonix, Battery Data Format
        "(?:test|total|cumulative|prog|progr|program|run|elapsed|pass)time|test|elapsed|timeelapsed|programduration"
        "|(?:progr?|programm|test|gesamt|lauf)(?:zeit|dauer)|tempstotal|总时间|测试时间|累计时间",
        # BioLogic, BaSyTec, loggers
        "time|zeit|temps|tiempo|tempo|tijd|时间|時間|uptime|duration|timesincestart|sampletime|logtime|uhrzeit|heure|hora",
        "|millis|micros|t",
        ".*(?:unix|epoch)(?:time|timestamp)?|(?:date|dpt|real|absolute|abs|system|local|utc|clock|record)time"
        "|(?:utc|local)?timestamp(?:utc)?|dateandtime|date|datum|datumzeit|datumuhrzeit|zeitstempel|fecha|data|utc"
        "|timeutc|timeofday|createdat|horodatage|dateheure|绝对时间|系统时间|日期",
        "(?:step|relative|rel|state)time|tstep|schritt(?:zeit|dauer)|相对时间|工步时间",
    ),
    "current": (
        f"{_PACK}+(?:{_CURRENT}|i)|(?:{_CURRENT}|i){_PACK}",
        f"{_CELL}?{_ACTUAL}?{_CURRENT}{_ACTUAL}?|i{_ACTUAL}?|icell|实际电流",
        f"<i>|{_PACK}?(?:avg|average|mean|shunt|net){_CURRENT}|(?:{_CURRENT}|i)(?:avg|mean|shunt)",
        rf"|amps|{_PACK}|(?:load|output){_CURRENT}|(?:{_CURRENT}|i)a?\d+",
    ),
    "charge": (f"(?:charge|charging|chg){_CURRENT}|ladestrom",),
    "discharge": (f"(?:discharge|discharging|dchg|dsg){_CURRENT}|entladestrom",),
    "voltage": (
        f"{_PACK}+(?:{_VOLTAGE}|v|u)|(?:{_VOLTAGE}|v|u){_PACK}|gesamtspannung|uges|总电压",
        f"{_ACTUAL}?{_VOLTAGE}{_ACTUAL}?|u|ecell|实际电压",
        f"{_CELL}n?{_VOLTAGE}|[vu]cell|eweece",
        f"ewe|bus{_VOLTAGE}|vbus",
        f"<ewe>|<ecell>||{_PACK}|{_CELL}|load{_VOLTAGE}",
    ),
    "cell": (
        rf"{_PACK}?(?:{_VOLTAGE}|v|u)?{_CELL}s?(?:{_VOLTAGE}|v)?a?\d+{_VOLTAGE}?",
        rf"(?:aux)?(?:{_VOLTAGE}|v|u|c|cv|vc)\d+",
    ),
    "temperature": (
        rf"(?:{_PACK}|{_CELL}|surface|skin|can)+\d*(?:{_TEMPERATURE}|t)[at]?\d*|(?:{_TEMPERATURE}|t)(?:{_PACK}|{_CELL}"
        r"|surface|surf)\d*",
        rf"(?:log|avg|average|mean)?{_TEMPERATURE}(?:{_ACTUAL}|sensor|probe|[at])?\d*|(?:t|ntc|tc|thermocouple)\d+|t",
        rf"(?:aux|auxiliary|ext|external|辅助){_TEMPERATURE}\d*|auxt?\d+|auxchtu\d+t|avgt"
        f"|(?:max|min){_CELL}?{_TEMPERATURE}|{_CELL}?{_TEMPERATURE}(?:max|min)",
        rf"(?:ambient|amb|chamber|environment|env|ev|room|air|umgebungs){_TEMPERATURE}\d*|t(?:amb|ambient|env)",
    ),
    "state": (
        "state|md|mode|status|command|step(?:type|name|mode)|workmode|direction|zustand|modus|状态|工步(?:类型|状态|名称)",
    ),
    "soc_ref": ("socref",),
    "power": (f"{_PACK}?(?:power|leistung|puissance|p)",),
    "speed": ("(?:vehicle|target)?(?:speed|velocity|geschwindigkeit|vitesse)",),
}
STEP_TIME_RANK = 4
AMBIENT_RANK = 3

# A heading that only this maker writes, and the units of its columns where the export leaves them out.
MAKER_UNITS = {
    "loopcounter1": {"time": "s", "current": "A", "voltage": "V", "cell": "V", "temperature": "C"}
}  # Bitrode

_STATES = (
    (-1.0, re.compile(r"^d$|dis?ch|dch|dsg|^dis$|entlad|^ela$|dechar|descar|放电")),
    (1.0, re.compile(r"^c$|chg|char|chrg|^cha$|^lad|carga|充电")),
    (0.0, re.compile(r"^r$|rest|^pau|idle|^ocv$|wait|standby|^off$|ruhe|repos|搁置|静置")),
)
_PATTERNS = {role: [re.compile(pattern) for pattern in patterns] for role, patterns in NAMES.items()}
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_CLOCK_FORMAT = re.compile(r"h+m+(in)?s+.*|d+h+m+.*|[ymd]{6}.*|utc|local|iso.*")
_LONGEST_HEADING = 80


class Heading(NamedTuple):
    """A column and its role. `unit` is None if the heading gives none, and `odd_unit` is one that is not known."""

    column: int
    text: str
    role: str
    rank: int = 0
    unit: str | None = None
    odd_unit: str = ""
    number: int | None = None

    def __str__(self) -> str:
        return repr(self.text) if self.text else f"column {self.column + 1}"


def squash(text: str) -> str:
    """Lower case, without accents, spaces or punctuation. BioLogic's marks for a mean and a magnitude stay."""
    return re.sub(r"[^\w<>|]|_", "", unicodedata.normalize("NFKD", text).lower().replace("μ", "u"))


def scale_of(unit: str | None) -> tuple[float, float]:
    """What to multiply and divide by, apart so that 3712 mV is the same float as 3.712 V."""
    return _FACTORS.get(unit or "", 1), _DIVISORS.get(unit or "", 1)


@lru_cache(maxsize=1024)
def state_sign(text: str) -> float:
    """1 for a word that means charging, -1 for discharging, 0 for rest, and NaN for any other."""
    word = squash(text[:_LONGEST_HEADING])
    return next((sign for sign, pattern in _STATES if pattern.search(word)), float("nan"))


def unit_of(role: str, text: str) -> str | None:
    """The unit of that role that `text` spells, even where the wrong code page has spoilt its degree or micro sign."""
    if UNITS.get(role) is _AMPERES and re.fullmatch("[?\ufffd]+a|[âî][µ¼]a", text.strip().lower()):
        return "uA"
    if role == "temperature":
        text = re.sub(r"[^\x00-\x7f]", "", text.replace("℃", "C").replace("℉", "F"))
    return UNITS.get(role, {}).get(squash(text))


def _readings(text: str, role: str) -> list[tuple[str, str]]:
    """The ways to split a heading into a squashed name and the text of a unit."""
    text = text.replace("（", "(").replace("）", ")")  # noqa: RUF001
    text = re.sub(r"[(\[](\d+)[)\]]", r"\1", text)  # cells[0]
    if brackets := list(_BRACKETS.finditer(text)):
        last = next((found for found in brackets if unit_of(role, found[1])), brackets[-1])
        return [(squash(text[: last.start()] + text[last.end() :]), last[1])]
    key = squash(text)
    if text.lower() == "ts":  # a time stamp, and not t in seconds
        key = "timestamp"
    readings = [(key, "")] if key else []
    if (parts := re.fullmatch("(.+?)[/#,](.*)", text)) and unit_of(role, parts[2]):
        readings.append((squash(parts[1]), parts[2]))
    for spelling in sorted(UNITS.get(role, ()), key=len, reverse=True):
        name = key.removesuffix(spelling)
        if name != key and (name or len(spelling) > 3 or spelling in ("a", "ma", "v", "mv", "ms", "sec")):
            readings += [(name, spelling), (name.removesuffix("in"), spelling)]
    return sorted(readings, key=lambda reading: bool(reading[0]) or key not in ("millis", "micros", "volts", "volt"))


def as_role(column: int, text: str, unit_text: str, role: str) -> Heading:
    """A column that the user has given a role, with the unit that its heading shows."""
    if found := _match(text, unit_text, role):
        return found._replace(column=column, rank=min(found.rank, 0) if role != "time" else found.rank)
    brackets = _BRACKETS.findall(text)
    last_word = re.split(r"[\s_/#,]", text)[-1]
    units = (unit_of(role, word) for word in (*brackets, unit_text, last_word if last_word != text else ""))
    return Heading(column, text, role, unit=next(filter(None, units), None))


def _match(text: str, unit_text: str, role: str) -> Heading | None:
    for name, own_unit_text in _readings(text, role):
        rank = next((rank for rank, pattern in enumerate(_PATTERNS[role]) if pattern.fullmatch(name)), None)
        if rank is None:
            continue
        written = own_unit_text or unit_text
        unit = unit_of(role, written)
        is_odd = unit is None and squash(written).isascii() and bool(squash(written))
        is_odd = is_odd and not (role == "time" and _CLOCK_FORMAT.fullmatch(squash(written)))
        # Names this short say too little by themselves.
        if unit is None and (not name or (role == "temperature" and re.fullmatch(r"t|aux\d+", name))):
            continue
        if is_odd and (len(name) < 3 or name[-1].isdigit()) and any(unit_of(other, written) for other in UNITS):
            continue
        digits = re.search(r"\d+", name)
        return Heading(0, text, role, rank, unit, written if is_odd else "", int(digits[0]) if digits else None)
    return None


@lru_cache(maxsize=4096)
def _recognise(text: str, unit_text: str) -> Heading | None:
    found = [heading for role in NAMES if (heading := _match(text, unit_text, role))]
    return min(found, key=lambda heading: bool(heading.odd_unit), default=None)


def recognise(column: int, text: str, unit_text: str = "") -> Heading | None:
    """What a heading names, if anything. `unit_text` is from a row or column of units."""
    if not text or text[0] in "0123456789-+." or len(text) > _LONGEST_HEADING:
        return None
    found = _recognise(text, unit_text[:_LONGEST_HEADING])
    return found and found._replace(column=column)
