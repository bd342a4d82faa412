"""The local time of each row, across zones and clock changes."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from ace_gym.data import _names
from ace_gym.data._sources import Source
from ace_gym.data._stamps import DAY, HOUR
from ace_gym.data._starts import marks_ends, numbered_starts, seconds, undrifted
from ace_gym.data._table import Table, each
from ace_gym.data._written import read_days, read_written
from ace_gym.data._zones import (
    WINTER_NAMES,
    clock_changes,
    find_zone,
    offset_of,
    out_of_season,
    stated_zone,
    to_utc,
    to_wall,
    unclear_zone,
)

_NEARBY = 49  # rows: a run of up to half as many stands out among them


@dataclass(frozen=True)
class Options:
    """What the caller says about the file's times and the hours wanted."""

    timezone: tzinfo | None
    file_timezone: tzinfo | None
    day_first: bool | None
    hour_ending: bool | None


class Times:
    """The times in one source. `values` are those of a series, or None for a log of events."""

    def __init__(
        self, table: Table, source: Source, options: Options, values: pd.Series | None
    ) -> None:
        self.table, self.source, self.options = table, source, options
        self.written = read_written(table, source)
        self.values = None if values is None else values.loc[self.written.index]
        if values is None:
            undated = self.written["second"].isna() & self.written["number"].isna()
            self.refuse(undated, "has no time of day. Add it, or remove the row.")
        else:
            timeless = values.notna() & ~values.index.isin(self.written.index)
            self.refuse(timeless, "leaves a value without a time. Fill it in, or remove the row.")
            self.refuse(
                (self.written["length"] > 2 * HOUR) & values.loc[self.written.index].notna(),
                "spans several hours. Export hourly or finer rows, and remove daily summaries.",
            )
        self.stated = self._stated_zone()
        # The rows' days, once for each order of day and month that the dates allow.
        self.days = list(read_days(table, source, self.written["date"], options.day_first))

    @property
    def is_universal(self) -> bool:
        """Whether the column itself says that its times are in UTC."""
        zones = self.written["zone"].dropna().unique()
        if len(zones):
            return all(offset_of(zone) == 0 for zone in zones)
        return stated_zone(self.source.label) == UTC

    def refuse(self, wrong: pd.Series, message: str) -> None:
        """Raise for the first time that is marked `wrong`."""
        self.table.refuse(wrong, self.source.clock, message)

    def refuse_order(self) -> None:
        """Raise for the first date that depends on the order of day and month."""
        one, other, *_ = self.days
        line = (one != other).idxmax()
        raise self.table.error(
            line,
            f"{self.written.at[line, 'date']!r} could be {one[line]:%Y-%m-%d} or "
            f"{other[line]:%Y-%m-%d}, and the result depends on it. "
            "Pass day_first=True or False, or write the year first, in full.",
        )

    def place(self, days: pd.Series) -> pd.DataFrame:
        """Return `wall`, the local time, and `fold`, which tells a repeated hour's passes apart."""
        written, options = self.written, self.options
        zone = options.file_timezone or self.stated or options.timezone
        ending = False
        if written["number"].notna().any():
            wall = numbered_starts(
                self.table, self.source, written, days, zone, options.hour_ending
            )
        else:
            if self.values is not None:
                written, days = undrifted(
                    self.table, self.source, written, days, options.hour_ending
                )
                ending = options.hour_ending or (
                    options.hour_ending is None
                    and marks_ends(self.table, self.source, written, days)
                )
                ending &= bool(written["length"].isna().all())
            # An interval lies in the hour of its last second.
            within = -written["after"] if ending else written["before"]
            wall = days + seconds(written["second"].fillna(0) + (within * HOUR).round() - ending)

        if written["zone"].notna().any():
            return self._from_offsets(wall, ending)
        return self._from_wall(self._before_change(wall, zone) if ending else wall, zone)

    def _before_change(self, wall: pd.Series, zone: tzinfo | None) -> pd.Series:
        """Move the last seconds of intervals whose end is told by the clock after a change."""
        skipped, repeated = clock_changes(wall, zone)
        end, before = wall + seconds(1), wall - seconds(HOUR)
        on_the_hour = end == end.dt.floor("h")
        again = on_the_hour & (self._second_pass(end, clock_changes(end, zone)[1]) == 1)
        self.refuse(again & repeated, "could end either of two hours. Pass timezone.")
        wall = wall.mask(again, wall + seconds(HOUR))
        return wall.mask(skipped & ~before.isin(wall), before)

    def _stated_zone(self) -> tzinfo | None:
        zones = self.written["zone"].dropna().unique()
        # A region's name, or an abbreviation that the caller explains, is no offset.
        if len(zones) == 1 and (
            "/" in zones[0] or (self.options.file_timezone and zones[0].lower() in WINTER_NAMES)
        ):
            self.written["zone"] = None
            return stated_zone(zones[0]) or find_zone(zones[0], "The file's zone")
        if zone := stated_zone(self.source.label):
            return zone
        if "local" in _names.words(self.source.label):
            return None
        # 'All times in UTC' is about the rows; 'Exported 14:05 UTC' is not.
        about = {"time", "times", "timestamps", "timezone", "zone", "hours", "zeitzone"}
        titles = [t for t in self.table.titles if _names.words(t) & about or len(t.split()) < 4]
        undated = [title for title in titles if not re.search(r"(?<![+\d-])\d\d?:\d\d", title)]
        return next(filter(None, map(stated_zone, undated)), None)

    def _from_offsets(self, wall: pd.Series, ending: bool) -> pd.DataFrame:
        zones, wanted = self.written["zone"], self.options.timezone
        likely = (self.options.file_timezone, wanted)
        offset = each(zones.fillna(""), lambda text: offset_of(text, likely)).astype(float)
        bare = zones.isna()
        if home := self.options.file_timezone or self.stated:
            # Some files give offsets only around a clock change.
            early, late = (to_utc(wall, home, first=first) for first in (True, False))
            offset = offset.mask(bare, (wall - early).dt.total_seconds())
            bare &= early != late
        self.refuse(bare, "has no UTC offset, unlike other rows. Add it, or pass file_timezone.")
        if wanted and not home and zones.nunique() == 1:
            self.refuse(
                out_of_season(zones.iloc[0], wall),
                "names winter time on a summer date. Pass file_timezone: a region if the "
                "times follow summer time, or an offset such as 'UTC+1' if they do not.",
            )
        if wanted is None and offset.isna().any() and zones.nunique() <= 2:
            return pd.DataFrame({"wall": wall, "fold": pd.factorize(zones)[0]})
        self.refuse(offset.isna(), "has an unknown zone. Pass file_timezone, or write an offset.")
        utc = wall - seconds(offset)
        if wanted is None:
            in_order = utc.sort_values(kind="stable")
            offset = offset.loc[in_order.index]
            changes = in_order[offset.diff().fillna(0) != 0]
            soon = (changes.diff() < seconds(20 * DAY)).reindex(offset.index, fill_value=False)
            if (mixed := soon | ((offset - offset.iloc[0]).abs() > HOUR)).any():
                self._refuse_stray_offset(utc, offset)
                self.refuse(
                    strays if (strays := _strays(offset)).any() else mixed,
                    "has an offset from another zone than the rows around it. Pass timezone if "
                    "that is right, or else correct it.",
                )
            if ending:  # The offset in force during an interval is the one at its start.
                offset = offset.shift().where(in_order.diff() <= seconds(HOUR), offset)
            wall = utc + seconds(offset.loc[utc.index])
        else:
            self._need_dates()
            self._refuse_stray_offset(utc, offset.loc[utc.sort_values(kind="stable").index])
            wall = to_wall(utc, wanted)
        return pd.DataFrame({"wall": wall, "fold": wall - utc})

    def _refuse_stray_offset(self, utc: pd.Series, offset: pd.Series) -> None:
        """Refuse a row whose offset, unlike its neighbours', puts it at the time of another."""
        if self.values is not None:
            rivals = self.values.groupby(utc).transform("nunique") > 1
            self.refuse(
                _strays(offset) & rivals,
                "has another offset than the rows around it, which puts it at the time of one "
                "of them. Correct its offset.",
            )

    def _from_wall(self, wall: pd.Series, zone: tzinfo | None) -> pd.DataFrame:
        wanted = self.options.timezone
        known = self.options.file_timezone or self.stated
        if wanted and not known and (name := unclear_zone(self.source.label)):
            self.refuse(
                wall.notna(),
                f"is in {name}, which may or may not follow summer time. "
                "Pass file_timezone, such as 'America/New_York' or 'UTC-5'.",
            )
        skipped, repeated = clock_changes(wall, zone)
        second_pass = self._second_pass(wall, repeated)
        if zone is None or wanted is None:
            return pd.DataFrame({"wall": wall, "fold": second_pass.fillna(0)})

        counted = wall.notna() if self.values is None else self.values.notna()
        self.refuse(
            skipped & counted,
            f"does not exist in {zone}, where the clocks go forward. "
            "Pass file_timezone, such as 'UTC', or remove the row.",
        )
        if zone != wanted:
            self._need_dates()
        early, late = (to_utc(wall, zone, first=first) for first in (True, False))
        self.refuse(
            second_pass.isna() & counted & (to_wall(early, wanted) != to_wall(late, wanted)),
            f"occurs twice in {zone}, where the clocks go back. Write the times with offsets.",
        )
        utc = late.where(second_pass == 1, early)
        wall = to_wall(utc, wanted)
        return pd.DataFrame({"wall": wall, "fold": wall - utc})[~skipped]

    def _second_pass(self, wall: pd.Series, repeated: pd.Series) -> pd.Series:
        """Return 1 in the second pass of a repeated hour, NaN if either is possible, else 0."""
        passes = pd.Series(0.0, index=wall.index).mask(repeated)
        steps = np.sign(wall.diff().dt.total_seconds())
        rows = wall[repeated].iloc[:: -1 if steps.sum() < 0 else 1]
        if self.values is None:
            for _, times in rows.groupby(rows.dt.date):
                back = (times.diff() < seconds(0)).cumsum()
                if back.iloc[-1] == 1:
                    passes.loc[times.index] = back
            return passes
        # Rows that the whole file has twice are copies, and no sign of a second pass.
        copies = wall.value_counts().median()
        for _, times in rows.groupby(rows):
            order, distinct = pd.factorize(self.values.loc[times.index], use_na_sentinel=False)
            if len(distinct) > 1:
                passes.loc[times.index] = np.minimum(order, 1)
            elif len(times) >= 2 * copies:
                passes.loc[times.index] = np.arange(len(times)) % 2
        return passes

    def _need_dates(self) -> None:
        self.refuse(
            self.written["date"].isna(),
            "has no date, so it cannot be moved to another zone. Add dates, or omit timezone.",
        )


def _strays(offset: pd.Series) -> pd.Series:
    """Mark the offsets, in order of time, that differ from those of most rows nearby."""
    return offset != offset.rolling(_NEARBY, center=True, min_periods=1).quantile(0.5, "nearest")
