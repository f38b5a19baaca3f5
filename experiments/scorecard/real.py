"""The real cases: every public record of events or counts that docs/experiments.md lists.

The scorecard guides choices, so it never reads a benchmark's test period. The earthquake
catalogues are fitted and scored early in their training years, and taxi and amazon within their
development splits. Each case takes the `share` of its record that is to be fitted.
"""

from functools import partial
from typing import Any

import numpy as np

import hawkax as hx
from experiments import datasets, earthquakes
from experiments.scorecard.records import Case, Record, split_by_sequence, split_in_time

_BLOCKS, _FITTED = 10, 0.7
_CATALOGUE_EVENTS = 3750


def _last_part(
    name: str, kind: str, columns: dict[str, Any], _: int, share: float = _FITTED
) -> Record:
    """Fit the first rows."""
    events = hx.read_events(datasets.path_of(name, kind), **columns)
    return split_in_time(events, np.sort(events.times)[int(share * len(events)) - 1], _BLOCKS)


def _last_sequences(
    name: str, kind: str, columns: dict[str, Any], _: int, share: float = _FITTED, **options: Any
) -> Record:
    """Fit the first sequences."""
    events = hx.read_events(datasets.path_of(name, kind), **columns)
    fitted = int(share * events.num_sequences)
    parts = events.select(slice(fitted)), events.select(slice(fitted, None))
    return split_by_sequence(*parts, min(_BLOCKS, parts[1].num_sequences), options=options)


def _catalogue(name: str, _: int, share: float = 2 / 3) -> Record:
    training = earthquakes.load(name)[0]
    fitted, last = training.times[[round(share * _CATALOGUE_EVENTS), _CATALOGUE_EVENTS]]
    return split_in_time(training.until(last), fitted, _BLOCKS)


def _first_session(_: int, share: float = _FITTED) -> Record:
    """One day's trades. The second day is another sequence, which the fit never sees."""
    path = datasets.path_of("nyse_trades")
    events = hx.read_events(path, time="time", where={"day": "2018-01-02"}, types="side")
    return split_in_time(events, events.times[int(share * len(events)) - 1], _BLOCKS)


def _events(name: str, **columns: Any) -> Case:
    return Case(partial(_last_part, name, "events", datasets.READING.get(name, {}) | columns))


def _counts(name: str, **columns: Any) -> Case:
    return Case(partial(_last_part, name, "counts", {"counts": "cases"} | columns))


_TRIALS = {"where": {"odour": "citronellal"}, "sequence": "trial", "types": "neuron"}
_TAXI = {"where": {"split": "dev"}, "sequence": "sequence", "types": "type"}
_AMAZON = {"where": {"split": "dev"}, "sequence": "sequence"}
CASES = {
    "comcat": _events("usgs_comcat_2013_raw"),
    "ogata": _events("ogata_1988_tohoku"),
    "ogata, marks": _events("ogata_1988_tohoku", marks="magnitude"),
    "miyagi": _events("miyagi_2003_aftershocks"),
    "miyagi, marks": _events("miyagi_2003_aftershocks", marks="magnitude"),
    "coal": _events("coal_disasters"),
    "cockroach": _events("cockroach_spikes", types="neuron"),
    "grasshopper": _events("grasshopper_spikes"),
    "linear track": _events("linear_track_spikes", types="neuron", where={"time": "<150"}),
    "nyse": Case(_first_session),
    "odour": Case(
        partial(_last_sequences, "odour_trials", "events", _TRIALS | {"start": 0, "end": 15})
    ),
    "retweets": Case(
        partial(
            _last_sequences,
            "seismic_cascades",
            "events",
            datasets.READING["seismic_cascades"],
            background=False,
        )
    ),
    "taxi": Case(partial(_last_sequences, "taxi", "benchmarks", _TAXI)),
    "amazon": Case(partial(_last_sequences, "amazon", "benchmarks", _AMAZON)),
    "flu": _counts("baltimore_flu_1918", time="day"),
    "covid": _counts("italy_covid_2020"),
    "measles": _counts("weser_ems_measles", time="week", types="district"),
    **{name: Case(partial(_catalogue, name)) for name in earthquakes.CATALOGUES},
}
