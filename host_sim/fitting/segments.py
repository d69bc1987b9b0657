"""Stretches of a trace over which charge can be counted, and what is known of their SOC.

A trace is cut at gaps and at the end of each constant-voltage charge. A stretch that starts or ends full is anchored
there. The others get a first place from the rough OCV curve, and the fit moves them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from host_sim.cell.parameters import Floats
from host_sim.fitting.priors import Ratings
from host_sim.fitting.traces import Trace

PLACES = np.arange(-0.1, 1.0201, 0.005)  # where the fullest row of a segment may lie
_FLAT_FULL_V = 3.42  # LFP rests above this only when full
_FLAT_TOP_V = 3.55
_FULL_MARGIN_V = 0.05
_TAPERED_C = 0.11
_LARGEST_DRIFT = 0.1  # of the count between two full charges; more means that current went unlogged
_LONGEST_THROUGHPUT = 8.0  # capacities that are counted without a fresh start
_SLOW_C = 0.07


@dataclass(frozen=True, eq=False)
class Segment:
    trace: Trace
    rows: slice
    soc: Floats
    anchor: int  # the row, within the segment, whose SOC does not depend on the count
    source: str  # of the SOC there: "given", "soc_ref", "full" or "voltage"
    slow: bool  # a slow or mostly resting test

    @property
    def anchored(self) -> bool:
        return self.source != "voltage"

    def levers(self) -> Floats:
        """How each row's SOC moves with three corrections: an offset, a gain, and a further gain on charge."""
        charged = np.cumsum(np.maximum(np.diff(self.soc, prepend=self.soc[0]), 0))
        return np.column_stack(
            [np.ones_like(charged), self.soc - self.soc[self.anchor], charged - charged[self.anchor]]
        )


def find_segments(traces: Sequence[Trace], ratings: Ratings) -> list[Segment]:
    full_v = _full_voltage(traces, ratings)
    return [segment for trace in traces for segment in _split(trace, ratings, full_v)]


def _unloaded_v(trace: Trace) -> Floats:
    return trace.voltage_v - (trace.step_ohm or 0.0) * trace.log.current_a


def _full_voltage(traces: Sequence[Trace], ratings: Ratings) -> float:
    """The unloaded voltage above which a cell is full. The charger may have stopped a little short of v_max."""
    if ratings.flat:
        return _FLAT_FULL_V
    resting = np.concatenate([t.voltage_v[np.abs(t.current_a) < 0.02 * ratings.capacity_ah] for t in traces])
    highest_v = float(resting.max(initial=0.0))
    if highest_v < ratings.v_max - 2 * _FULL_MARGIN_V:
        return ratings.v_max - _FULL_MARGIN_V
    return min(ratings.v_max - _FULL_MARGIN_V, highest_v - 0.03)


def _charge_ends(trace: Trace, c_rate: Floats, full_v: float, flat: bool) -> list[int]:
    """The last rows of charges whose current tapered off at a steady top voltage.

    The curve of LFP ends so steeply that a slow charge to the top fills a warm cell without any taper.
    """
    at_top = (c_rate > 0.002) & (trace.voltage_v > full_v + 0.02) & trace.highest
    ends = []
    for first, stop in np.flatnonzero(np.diff(at_top, prepend=False, append=False)).reshape(-1, 2):
        last = int(stop) - 1
        tapered = c_rate[last] < 0.6 * c_rate[max(first - 1, 0) : stop].max()
        topped = flat and trace.voltage_v[first:stop].max() > _FLAT_TOP_V and trace.temperature_c[last] > 10
        ended = c_rate[last : stop + 1].max() < _TAPERED_C and trace.interval_s[first:stop].sum() > 180
        if ended and (tapered or topped):
            ends.append(last)
    return ends


def _split(trace: Trace, ratings: Ratings, full_v: float) -> Iterator[Segment]:
    c_rate = trace.current_a / ratings.capacity_ah
    change = c_rate * trace.interval_s / 3600
    count, throughput = np.cumsum(change), np.cumsum(np.abs(change))
    reference = _reference(trace, count)
    ends = set() if reference is not None else set(_charge_ends(trace, c_rate, full_v, ratings.flat))
    starts_full = (_unloaded_v(trace) >= full_v) & (c_rate < _TAPERED_C) & trace.highest
    cuts = sorted({0, len(count), *np.flatnonzero(trace.after_gap).tolist(), *(end + 1 for end in ends)})

    def segment(first: int, stop: int, soc: Floats, anchor: int, source: str) -> Segment:
        hours = trace.interval_s[first + 1 : stop].sum() / 3600
        slow = bool(throughput[stop - 1] - throughput[first] <= _SLOW_C * hours)
        return Segment(trace, slice(first, stop), soc, anchor, source, slow)

    def stretch(first: int, stop: int, start: float | None, source: str) -> Iterator[Segment]:
        counted, moved = count[first:stop] - count[first], throughput[first:stop] - throughput[first]
        ends_full = stop - 1 in ends
        drift = (start or 0.0) + counted[-1] - 1
        cut = 0
        if moved[-1] > _LONGEST_THROUGHPUT:
            cut = int(np.searchsorted(moved, moved[-1] / 2))
        elif start is not None and ends_full and abs(drift) > _LARGEST_DRIFT:
            cut = int(np.flatnonzero(c_rate[first:stop] <= 0.002).max(initial=0))
        if 0 < cut < stop - first:
            yield from stretch(first, first + cut, start, source)
            yield from stretch(first + cut, stop, None, source)
        elif start is not None:
            correction = drift * moved / max(moved[-1], 1e-9) if ends_full and source == "full" else 0.0
            yield segment(first, stop, start + counted - correction, 0, source)
        elif ends_full:
            yield segment(first, stop, 1 + counted - counted[-1], stop - first - 1, "full")
        else:
            yield _placed(segment(first, stop, counted, 0, "voltage"), ratings)

    for first, stop in pairwise(cuts):
        if reference is not None:
            yield segment(first, stop, reference[first:stop], 0, "soc_ref")
        elif first == 0 and trace.start_soc is not None:
            yield from stretch(first, stop, trace.start_soc, "given")
        else:
            full = starts_full[first] or (first - 1 in ends and not trace.after_gap[first])
            yield from stretch(first, stop, 1.0 if full else None, "full")


def _reference(trace: Trace, count: Floats) -> Floats | None:
    """soc_ref, if it follows the current, brought to this fit's capacity."""
    soc_ref = trace.log.soc_ref
    if soc_ref is None or trace.start_soc is not None or trace.cells > 1 or not -0.2 < soc_ref.max() < 1.2:
        return None
    longest = max(np.split(np.arange(len(count)), np.flatnonzero(trace.after_gap)), key=len)
    if np.ptp(soc_ref[longest]) < 0.01:
        return None
    scale = float(np.polyfit(soc_ref[longest], count[longest], 1)[0])
    if not 0.5 < scale < 2:
        return None
    return soc_ref if abs(scale - 1) < 0.02 else 1 - (1 - soc_ref) * scale


def _placed(segment: Segment, ratings: Ratings) -> Segment:
    """The segment, moved to where the rough OCV curve suits its voltage best."""
    every = max(1, len(segment.soc) // 500)
    below_top = segment.soc - segment.soc.max()
    misfit_v = _unloaded_v(segment.trace)[segment.rows][::every] - ratings.rough_ocv(
        PLACES[:, None] + below_top[::every]
    )
    cost = np.hypot(misfit_v, 0.05).mean(axis=1) + np.maximum(-0.03 - PLACES - below_top.min(), 0)
    return replace(segment, soc=below_top + PLACES[np.argmin(cost)])
