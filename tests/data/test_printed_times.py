"""Times as programs print them, and marks on the hour that repeats."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from ace_gym.data import hourly_profile

BERLIN = ZoneInfo("Europe/Berlin")
TIMES = [datetime(2024, 7, 14, tzinfo=BERLIN) + timedelta(hours=hour) for hour in range(24)]
WITH_ZONES = {
    "JavaScript": "%a %b %d %Y %T GMT%z (Central European Summer Time)",
    "JavaScript in German": "%a %b %d %Y %T GMT%z (Mitteleuropäische Sommerzeit)",
    "JavaScript's Intl": "%B %d, %Y at %I:%M:%S %p GMT+2",
    "Java's Date": "%a %b %d %T %Z %Y",
    "Java's ZonedDateTime": "%FT%R+02:00[Europe/Berlin]",
    "Go": "%F %T %z %Z",
    "Go's clock": "%F %T.000000001 %z %Z m=+0.000012",
    "Go without a name": "%F %T %z +02",
    "date": "%a %b %e %I:%M:%S %p %Z %Y",
    "git": "%a %b %e %T %Y %z",
    "Ruby": "%a %b %d %T %z %Y",
    "email": "%a, %d %b %Y %T %z (%Z)",
    "Apache": "[%d/%b/%Y:%T %z]",
    "pandas": "Timestamp('%F %T%z', tz='Europe/Berlin')",
    "Oracle": "%d-%b-%y %I.%M.%S.000000 %p EUROPE/BERLIN",
    ".NET": "%m/%d/%Y %I:%M:%S %p +02:00",
    ".NET's JSON": lambda t: f"/Date({t.timestamp():.0f}000+0200)/",
}
WITHOUT = {
    "C": "%a %b %e %T %Y",
    "SAS": "%d%b%Y:%T",
    "SQL Server": "%b %d %Y %I:%M:%S:000%p",
    "NumPy": "np.datetime64('%FT%T')",
    "Elixir": "~N[%F %T]",
    "Python": lambda t: repr(t.replace(tzinfo=None)),
}


@pytest.mark.parametrize("program", WITH_ZONES | WITHOUT)
def test_times_as_programs_print_them(write, program):
    spell = (WITH_ZONES | WITHOUT)[program]
    texts = [spell(t) if callable(spell) else t.strftime(spell) for t in TIMES]
    path = write(["time,price", *(f'"{text}",{hour}' for hour, text in enumerate(texts))])
    if program in WITH_ZONES:
        assert hourly_profile(path, timezone=UTC).tolist() == [*range(2, 24), 0, 1]
    else:
        assert hourly_profile(path).tolist() == list(range(24))


@pytest.mark.parametrize(
    ("spell", "first", "second"),
    [
        ("27.10.2024 {h:02}:00{mark}", "A", "B"),
        ("27.10.2024 {h:02}:00:00{mark}", " a", " b"),
        ("2024-10-27 {h:02}:00{mark}", "", "*"),
        ("2024-10-27 {h:02}:00{mark}", "", " DST"),
        ("2024-10-27 {h:02}:00{mark}", " (1)", " (2)"),
        ("2024-10-27 {h:02}{mark}:00", "A", "B"),
        ("2024-10-27;{h:02}:00{mark} - {next:02}:00", "", "*"),
        ("2024-10-27;{next:02}{mark}", "", "X"),
        ("2024-10-27;{next}{mark}", "", " bis"),
        ("10/27/2024 {next:02}{mark}", "", "*"),
        ("10/27/2024 {next:02}:00{mark}", "", " DST"),
    ],
)
def test_a_mark_on_the_repeated_hour(write, spell, first, second):
    rows = [(h, "", 10 * h) for h in range(24)]
    rows[2:3] = [(2, first, 14), (2, second, 26)]
    lines = [f"{spell.format(h=h, next=h + 1, mark=mark)};{value}" for h, mark, value in rows]
    path = write(["Date;Hour;Price" if ";" in spell else "Time;Price", *lines])
    assert hourly_profile(path, timezone=BERLIN).tolist() == [10 * h for h in range(24)]
    in_utc = hourly_profile(path, timezone=UTC, file_timezone=BERLIN)
    assert in_utc[:3].tolist() == [14, 26, 30]
