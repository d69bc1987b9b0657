"""Reading numeric columns from a CSV file with one header row."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from host_sim.errors import BmsError
from host_sim.logs.log import Floats

_BATCH_LINES = 50_000
_LONGEST_LINE = 100_000


def read_table(path: Path, wanted: str, expected: str) -> dict[str, Floats]:
    """The columns whose lower-case names match the pattern `wanted`. `expected` describes a good header."""
    try:
        with path.open("rb") as raw:
            utf16 = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            # Names and numbers are ASCII, so bytes that do not decode can only be in columns that are not read.
            encoding = "utf-16" if utf16 else "utf-8-sig"
            with io.TextIOWrapper(raw, encoding, errors="replace") as file:
                return _read_columns(file, path, wanted, expected)
    except OSError as error:
        raise BmsError(f"cannot read {path}: {error.strerror or error}") from error


def _lines(file: TextIO, path: Path) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise BmsError(f"{path} has a line of more than {_LONGEST_LINE} characters; is it a CSV file?")
        yield line


def _fields(line: str, separator: str) -> list[str]:
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _read_columns(file: TextIO, path: Path, wanted: str, expected: str) -> dict[str, Floats]:
    lines = _lines(file, path)
    header_at, header = next(((at, line) for at, line in enumerate(lines, 1) if line.strip(",; \t\n")), (0, ""))
    if not header:
        raise BmsError(f"{path} is empty")
    separator = max(",;\t", key=header.count)
    names = [name.lower() for name in _fields(header, separator)]
    used = [index for index, name in enumerate(names) if re.fullmatch(wanted, name)]
    if "time_s" not in names:
        raise BmsError(f"{path}: line {header_at} should be a header with {expected}, not {header.strip()[:80]!r}")
    for index in used:
        if names.count(names[index]) > 1:
            raise BmsError(f"{path}: the header has {names[index]} twice")
    parts = []
    line_at = header_at + 1
    while batch := list(islice(lines, _BATCH_LINES)):
        values = _parse_quickly(batch, separator, len(names), used)
        parts.append(_parse_carefully(batch, separator, names, used, path, line_at) if values is None else values)
        line_at += len(batch)
    if not sum(map(len, parts)):
        raise BmsError(f"{path} has a header but no rows")
    return {names[index]: np.concatenate([part[:, k] for part in parts]) for k, index in enumerate(used)}


def _parse_quickly(lines: list[str], separator: str, width: int, used: list[int]) -> Floats | None:
    """The values, or None if anything about the lines is unusual."""
    if width > 1 and all(line.count(separator) == width - 1 and '"' not in line for line in lines):
        with suppress(ValueError):
            values = np.loadtxt(lines, delimiter=separator, usecols=used, comments=None, ndmin=2)
            if np.isfinite(values).all():
                return values
    return None


def _parse_carefully(
    lines: list[str], separator: str, names: list[str], used: list[int], path: Path, first_line: int
) -> Floats:
    rows = []
    for line_at, line in enumerate(lines, first_line):
        fields = _fields(line, separator)
        if not any(fields):
            continue
        if len(fields) <= max(used) or any(fields[len(names) :]):
            raise BmsError(f"{path}, line {line_at}: {len(fields)} values under a header of {len(names)}")
        rows.append([_number(fields[index], f"{path}, line {line_at}: {names[index]}") for index in used])
    return np.array(rows, dtype=np.float64).reshape(-1, len(used))


def _number(text: str, where: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise BmsError(f"{where} is {repr(text[:40]) if text else 'empty'}; expected a number such as -1.25")
