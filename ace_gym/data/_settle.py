"""Where a file's times can be read in several ways, the result on which all of them agree."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ace_gym._errors import DataError
from ace_gym.data._sources import Source
from ace_gym.data._stamps import DAY
from ace_gym.data._table import Table
from ace_gym.data._times import Options, Times


def settle(
    table: Table,
    sources: list[Source],
    options: Options,
    values: pd.Series | None,
    summarise: Callable[[pd.DataFrame], np.ndarray],
    option: str,
) -> np.ndarray:
    """Return the result on which every possible reading of the times agrees."""
    candidates = _twin([Times(table, source, options, values) for source in sources], options)
    results = [_settle_dates(times, summarise) for times in candidates]
    if not _agree(results):
        line = table.cells.index[0]
        cells = {t.source.clock: table.cells.at[line, t.source.clock] for t in candidates}
        raise table.error(line, f"any of {cells} could be the time. Pass {option}.")
    return results[0]


def _twin(candidates: list[Times], options: Options) -> list[Times]:
    """Of a UTC column and its local twin, keep the one that gives the hours wanted."""
    if len(candidates) != 2:
        return candidates
    universal = [times for times in candidates if times.is_universal]
    if len(universal) != 1:
        return candidates
    utc, local = universal[0], next(times for times in candidates if times is not universal[0])
    ahead = (local.written["second"] - utc.written["second"]).dropna() % DAY
    if ahead.nunique() > 2 or (ahead % 900 != 0).any():
        return candidates
    return [utc if options.timezone and not options.file_timezone else local]


def _settle_dates(times: Times, summarise: Callable[[pd.DataFrame], np.ndarray]) -> np.ndarray:
    results, errors = [], []
    for days in times.days:
        try:
            results.append(summarise(times.place(days)))
        except DataError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    if (errors and times.options.timezone) or not _agree(results):
        times.refuse_order()
    return results[0]


def _agree(results: list[np.ndarray]) -> bool:
    return all(np.allclose(result, results[0], rtol=1e-12, atol=0) for result in results)
