"""A table whose columns are converted on request, and whose errors point into the file."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from hawkax.core.errors import InputError, warn
from hawkax.io import numerals, timestamps
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.header import SAMPLE_ROWS, key, words
from hawkax.io.time_names import Name

_MIDNIGHT = r"(?i)[T ](?:0?0:00(?::00(?:\.0+)?)?(?: ?(?:Z|UTC|\+00:?00))?|12:00(?::00)? ?AM)$"
_MISSING = ("", "na", "n/a", "nan", "null", "none", "-", "?")
_REMEDY = "correct or remove the row"


def listing(items: Iterable[object], most: int = 30) -> str:
    """The first items, on one line of a message."""
    shown = [" ".join(str(item).split())[:40] for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The cells of a file, of which `rows` are in use.

    Only rows in use are checked and returned, but every row is evidence of the decimal mark and
    the order of dates. Methods take exact column names, as `find` returns them.
    """

    source: str
    file: Cells
    rows: np.ndarray
    decimal: str | None = None
    date_order: str | None = None
    year: int | None = None
    _kinds: dict[str, str | None] = dataclasses.field(default_factory=dict, init=False)

    @property
    def cells(self) -> pl.DataFrame:
        """Every row, in use or not."""
        return self.file.columns

    @property
    def lines(self) -> np.ndarray:
        """Where each of those stands in the file."""
        return self.file.lines

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def names(self) -> list[str]:
        """The names of the columns, less those with neither a header nor any content."""
        unnamed = re.compile(r"column \d+")
        used = [
            name
            for name in self.cells.columns
            if not unnamed.fullmatch(name) or (self._text(name) != "").any()
        ]
        return used or self.cells.columns

    def find(self, name: object, option: str) -> str:
        """The column that a user means by `name`, given as `option`, such as "time= (--time)"."""
        name, names = str(name), self.names
        if name in names and f"{name} (2)" not in names:
            return name
        if key(name) in self.file.aliases:
            return self.file.aliases[key(name)]
        for form in (key, words):
            found = [n for n in names if form(name) in (form(n), form(n.removesuffix(" (2)")))]
            if len(found) == 1 and form(name):
                return found[0]
            if len(found) > 1:
                raise InputError(
                    f"{option} is {name!r}, which fits several columns of {self.source}: "
                    f"{listing(found)}; rename one"
                )
        by_key = {key(column): column for column in names}
        nearest = difflib.get_close_matches(key(name), by_key, n=1)
        hint = f"; did you mean {by_key[nearest[0]]!r}?" if nearest else ""
        raise InputError(
            f"{option} is {name!r}, but the columns of {self.source} are {listing(names)}"
            f"{self.encoding_note(names)}{hint}"
        )

    def keep(self, mask: np.ndarray) -> "Table":
        """The table with only those rows in use where `mask` is true."""
        return dataclasses.replace(self, rows=self.rows[mask])

    def whole(self) -> "Table":
        """The table with every row in use."""
        return dataclasses.replace(self, rows=np.arange(len(self.cells)))

    def text(self, name: str) -> pl.Series:
        """A column as trimmed text, empty where a cell is blank."""
        return self._text(name).gather(self.rows)

    def numbers(self, name: str, *, or_missing: bool = False) -> np.ndarray:
        """A column of finite numbers: integers if all are written as such, else floats.

        If `or_missing`, a cell that is blank or says that it is missing gives NaN.
        """
        values = self.numbers_or_null(name)
        if values.has_nulls():
            good = values.is_not_null().to_numpy()
            if or_missing:
                good = good | self.text(name).str.to_lowercase().is_in(_MISSING).to_numpy()
            if numerals.is_number(self._text(name, self.rows[~good][:1])).any():
                problem = "is not a number with this column's decimal mark"
                self.require(name, good, problem, "correct it, or set decimal= (--decimal)")
            self.require(name, good, "is not a finite number")
        return values.to_numpy()

    def numbers_or_null(self, name: str) -> pl.Series:
        """A column's numbers, with null for every cell that is not a finite one."""
        column = self.cells[name]
        if column.dtype in (pl.Int64, pl.Float64):
            column = column.gather(self.rows)
            return column.set(~column.is_finite().fill_null(True), None)
        text = self._text(name)
        mark = "." if column.dtype.is_numeric() else self.decimal or self._mark(name, text)
        return numerals.parse_numbers(text.gather(self.rows), mark)

    def categories(self, name: str, *, fold_case: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A column's sorted labels, and each row's position among them.

        Labels are numbers if all are, unless that would merge two of them, such as 7 and 007.
        With `fold_case`, labels that differ only in case take their commonest spelling.
        """
        text = self.text(name)
        self.require(name, (text != "").to_numpy(), "is blank")
        spellings = text.rename("label").value_counts().sort("count", "label")["label"]
        if note := self.encoding_note(spellings):
            warn(f"the labels in column {name!r} of {self.source} may be misspelled{note}")
        labels = spellings.str.normalize("NFC").str.replace_all(r"\s+", " ")
        numbers = numerals.parse_numbers(labels.str.replace(r"[.,]0$", ""), self.decimal or ".")
        if not numbers.has_nulls() and numbers.n_unique() == labels.n_unique():
            labels = numbers
        elif fold_case:
            labels = self._folded(name, labels)
        positions = labels.rank("dense").cast(pl.Int64) - 1
        codes = text.replace_strict(spellings, positions).to_numpy()
        return np.array(labels.unique().sort().to_list()), codes

    def times(self, name: str, clock: str | None = None) -> np.ndarray:
        """A column of numbers, dates (UTC) or durations, or of dates with a `clock` column."""
        if clock is not None:
            return self.joined(name, clock)
        column = self.cells[name]
        if column.dtype in (pl.Datetime, pl.Date, pl.Duration):
            self.require(name, column.is_not_null().to_numpy()[self.rows], "is blank")
            return column.gather(self.rows).to_numpy()
        if (kind := self.kind(name)) == "number":
            return self.numbers(name)
        if kind == "clock":
            stamps = timestamps.parse_durations(self.text(name))
            self.require(name, ~np.isnat(stamps), "is not a time in hours:minutes:seconds")
            return stamps
        stamps = self._dates(name, self._date_text(name))
        self.require(name, ~np.isnat(stamps), "is not a date" if kind else "is no number or date")
        return stamps

    def joined(self, name: str, clock: str, clocks: pl.Series | None = None) -> np.ndarray:
        """A column of dates, at the times of day in another, or in `clocks` for the rows in use."""
        days, times = self._date_text(name).str.replace(_MIDNIGHT, ""), self._text(clock)
        times = times if clocks is None else times.scatter(self.rows, clocks)
        stamps = self._dates(name, days + " " + times, clock)
        if np.isnat(stamps).any():
            self.times(name)
            self.require(clock, ~np.isnat(stamps), f"is not a time of day to add to {name!r}")
        return stamps

    def at_clock(self, days: np.ndarray, clock: str, clocks: pl.Series | None) -> np.ndarray:
        """Each row's day, at the time of day in a column, or in `clocks`."""
        clocks = self.text(clock) if clocks is None else clocks
        text = pl.Series(days.astype("datetime64[D]")).cast(pl.String) + " " + clocks
        try:
            stamps = timestamps.parse_dates(text)
        except timestamps.AmbiguousDateError as error:
            place = self.place(self.rows[error.position], clock)
            raise InputError(f"{place}: {self.text(clock)[error.position]!r} {error}") from None
        self.require(clock, ~np.isnat(stamps), "is not a time of day")
        return stamps

    def spread(self, name: str) -> pl.Series:
        """The text of some cells from all through a column, less those that are missing."""
        sample = self._text(name, self.rows[:: max(1, len(self) // SAMPLE_ROWS)])
        return sample.filter(~sample.str.to_lowercase().is_in(numerals.MISSING))

    def sample(self, name: str) -> np.ndarray:
        """The numbers among those cells; none unless it is a column of numbers."""
        if self.kind(name) != "number":
            return np.zeros(0)
        cells = self.spread(name)
        mark = (
            self.decimal
            or numerals.evident_mark(cells)
            or ("," if self.file.separator == ";" else ".")
        )
        return numerals.parse_numbers(cells, mark).drop_nulls().to_numpy().astype(float)

    def kind(self, name: str) -> str | None:
        """What most of a column holds: "number", "date", "clock", or None for anything else."""
        if name not in self._kinds:
            self._kinds[name] = self._kind(name)
        return self._kinds[name]

    def _kind(self, name: str) -> str | None:
        if self.cells[name].dtype.is_nested() or self.cells[name].dtype in (pl.Binary, pl.Object):
            return None
        if self.cells[name].dtype == pl.Duration:
            return "clock"
        sample = self.spread(name)
        numbers, dates = numerals.is_number(sample), timestamps.is_date(sample)
        if self._is_six_digits(name, sample) or self.lacks_year(name):
            return "date"
        if len(sample) and dates.all():  # 20240131 is both; only dates all look like that
            return "date"
        counts = {"number": numbers.sum(), "date": dates.sum()}
        counts["clock"] = timestamps.is_clock(sample).sum()
        most = max(counts, key=lambda kind: counts[kind])
        return most if 2 * counts[most] >= max(len(sample), 1) else None

    def require(self, name: str, good: np.ndarray, problem: str, remedy: str = _REMEDY) -> None:
        """Raise for the first row in use that is not `good`, with its line, column and value."""
        if (bad := self.rows[~good]).size:
            others = f" (and {bad.size - 1:,} more)" if bad.size > 1 else ""
            cell = self._text(name, bad[:1])[0]
            problem = f"{cell[:60]!r} {problem}" if cell else "the cell is blank"
            raise InputError(f"{self.place(bad[0], name)}: {problem}{others}; {remedy}")

    def place(self, row: int, name: str) -> str:
        """Where a cell is in the file. `row` counts all rows, in use or not."""
        return f"{self.source}, {self.file.row_word} {self.lines[row]}, column {name!r}"

    def encoding_note(self, texts: Iterable[str]) -> str:
        """A remark for a message, if these texts depend on a code page that was guessed."""
        if self.file.guessed_encoding is None or all(text.isascii() for text in texts):
            return ""
        page = self.file.guessed_encoding
        return f" (read as {page}; if that is wrong, give encoding= (--encoding))"

    def _text(self, name: str, rows: np.ndarray | None = None) -> pl.Series:
        column = self.cells[name] if rows is None else self.cells[name].gather(rows)
        try:
            if column.dtype == pl.Time:
                column = column.dt.to_string("%H:%M:%S%.f")
            elif column.dtype == pl.Duration:
                column = column.dt.to_string("polars")
            return column.cast(pl.String).fill_null("").str.strip_chars()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            raise InputError(
                f"column {name!r} of {self.source} holds {column.dtype}, not one value a row"
            ) from None

    def lacks_year(self, name: str) -> bool:
        """Whether a column has dates with no year: at a time of day, or under a date's name."""
        sample = self.spread(name)
        if Name.of(name).is_date and not numerals.is_number(sample).any():
            return timestamps.lacks_year(sample) or timestamps.lacks_year(sample + " 00:00")
        return timestamps.lacks_year(sample)

    def _is_six_digits(self, name: str, sample: pl.Series) -> bool:
        """Whether a column that is named as a date is like 030101."""
        six = r"^(?:[0-9]{2}(?:0[1-9]|1[0-2])[0-9]{2}|(?:0[1-9]|1[0-2])[0-3][0-9]{3})$"
        return bool(len(sample) and Name.of(name).is_date and sample.str.contains(six).all())

    def _date_text(self, name: str) -> pl.Series:
        if self._is_six_digits(name, self.spread(name)):
            return self._text(name).str.replace(r"^([0-9]{2})([0-9]{2})([0-9]{2})$", "$1/$2/$3")
        return self._text(name)

    def _dates(self, name: str, text: pl.Series, clock: str | None = None) -> np.ndarray:
        try:
            return timestamps.parse_dates(text, self.date_order, self.year)[self.rows]
        except timestamps.AmbiguousDateError as error:
            if len(self) < len(text):  # the doubt may lie only in rows that are not in use
                file = self.file._replace(lines=self.lines[self.rows])
                used = dataclasses.replace(self, file=file, rows=np.arange(len(self)))
                return used._dates(name, text.gather(self.rows), clock)
            cell, name = text[error.position], clock if clock and "zone" in str(error) else name
            raise InputError(f"{self.place(error.position, name)}: {cell!r} {error}") from None

    def _mark(self, name: str, text: pl.Series) -> str:
        """The decimal mark: by the column itself, then by the other columns, then by custom."""
        if (mark := numerals.evident_mark(text)) or (at := numerals.first_ambiguous(text)) is None:
            return mark or "."
        written = "," if "," in text[at] else "."
        if written == "." and self.file.separator == ",":
            return "."
        samples = (
            self._text(other, self.rows[:SAMPLE_ROWS])
            for other in self.cells.columns
            if self.cells[other].dtype == pl.String and self.kind(other) == "number"
        )
        marks = {mark for sample in samples if (mark := numerals.evident_mark(sample))}
        if len(marks) == 1:
            return marks.pop()
        if written == ("," if self.file.separator == ";" else "."):
            return written
        raise InputError(
            f"{self.place(at, name)}: {text[at]!r} could hold a decimal mark or a thousands "
            'separator; give decimal= (--decimal) as "." or ","'
        )

    def _folded(self, name: str, spellings: pl.Series) -> pl.Series:
        commonest = {key(label): label for label in spellings}  # they come rarest first
        labels = pl.Series([commonest[key(label)] for label in spellings])
        if len(changed := (labels != spellings).arg_true()):
            warn(
                f"labels in column {name!r} of {self.source} that differ only in case "
                f"count as one: {spellings[changed[0]]!r} is read as {labels[changed[0]]!r}"
            )
        return labels
