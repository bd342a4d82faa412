"""A table of text cells that remembers its lines, and the selection of its rows and columns."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

import pandas as pd

from ace_gym._errors import DataError, suggest
from ace_gym.data._names import fold
from ace_gym.data._numerals import is_missing, read_numeral


@dataclass(frozen=True)
class Table:
    """The data rows of a file. `cells` has a column per name, and `place` says where a row is.

    If the file has its hours across the columns, there is a row for each of those cells, and
    `across` names the columns that hold their headings and their values.
    """

    path: Path
    cells: pd.DataFrame
    separator: str
    titles: list[str]
    repeated_names: frozenset[str]
    place: Callable[[int], str] = "line {}".format
    across: tuple[str, str] | None = None

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def error(self, line: int, message: str) -> DataError:
        return DataError(f"{self.path}, {self.place(line)}: {message}")

    def refuse(self, wrong: pd.Series, name: str, message: str) -> None:
        """Raise for the first line that is marked `wrong`, quoting its cell in column `name`."""
        if wrong.any():
            line = wrong.idxmax()
            raise self.error(line, f"{self.cells.at[line, name]!r} in column {name!r} {message}")

    def find(self, name: object) -> str:
        """Return the column that `name` means, whatever its case and spacing."""
        found = matches(str(name), self.names) or [
            other for other in self.names if _squeeze(other) == _squeeze(str(name))
        ]
        if fold(str(name)) in self.repeated_names or len(found) > 1:
            alike = [other for other in self.names if fold(other).startswith(fold(str(name)))]
            raise DataError(f"{self.path} has several columns {name!r}. Name one of {alike}.")
        if not found:
            raise DataError(f"{self.path} has no column {name!r}. {suggest(name, self.names)}")
        return found[0]

    def find_all(self, names: object) -> list[str]:
        """Return the columns that a list names, or one text: a name, or several between commas."""
        if isinstance(names, str) and not any(_squeeze(n) == _squeeze(names) for n in self.names):
            names = (
                [name.strip(" '\"") for name in names.strip("[]").split(",")]
                if "," in names
                else names
            )
        return [self.find(name) for name in as_list(names)]

    def select(self, where: Mapping[str, object]) -> "Table":
        """Return the rows that hold one of the wanted values in every named column."""
        cells = self.cells
        for key, wanted in where.items():
            name = self.find(key)
            present = list(cells[name].unique())
            chosen = []
            for value in as_list(wanted):
                if not (found := matches(value, present)):
                    raise DataError(
                        f"{self.path} has no row with {value!r} in column {name!r}"
                        f"{' among those selected' if len(cells) < len(self.cells) else ''}. "
                        + suggest(value, sorted(filter(None, present))[:30])
                    )
                chosen += found
            if not chosen:
                raise DataError(f"where lists no value for {key!r}. Give at least one.")
            cells = cells[cells[name].isin(chosen)]
        return replace(self, cells=cells)

    def sample(self, name: str) -> list[str]:
        """Return distinct filled cells from the column's start and from all along it."""
        distinct = self.cells[name].unique()
        spread = [*distinct[:50], *distinct[50 :: len(distinct) // 50 + 1]]
        return [cell for cell in spread if not is_missing(cell)]


def mostly(sample: list[str], test: Callable[[str], object]) -> bool:
    """Return whether `test` holds for at least half of the cells."""
    return bool(sample) and 2 * sum(bool(test(cell)) for cell in sample) >= len(sample)


def as_list(value: object) -> list[object]:
    """Return one value, or several, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def each(cells: pd.Series, read: Callable[[str], object]) -> pd.Series:
    """Apply `read` to a column, once for each distinct cell."""
    return cells.map({cell: read(cell) for cell in cells.unique()})


def _squeeze(name: str) -> str:
    return fold(name).replace(" ", "").replace("_", "")


def matches(wanted: object, known: list[str]) -> list[str]:
    if isinstance(wanted, Real) and not isinstance(wanted, bool):
        return [text for text in known if (n := read_numeral(text)) and n.point == wanted]
    if str(wanted) in known:
        return [str(wanted)]
    return [text for text in known if fold(text) == fold(str(wanted))]
