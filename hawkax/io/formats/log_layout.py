"""Where in each line of a log its time is written, and in which spelling."""

import re
from collections import Counter
from typing import NamedTuple

from hawkax.core.errors import InputError

LEVEL = r"(?:TRACE|DEBUG|FINE[RST]*|INFO|NOTICE|WARN(?:ING)?|ERROR|SEVERE|CRIT(?:ICAL)?|FATAL)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]{0,6}"
_WEEKDAY = r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]{0,6},? +)?"
_HALF = r"(?: ?[AaPp]\.?[Mm](?:\.|\b))?"
_ZONE = r"(?:Z\b| ?(?:UTC|GMT|[ECMP][SD]T|[CEW]ES?T|[JK]ST|AE[SD]T|NZ[SD]T|BST|IST)\b)?"
_OFFSET = r"(?: ?[-+][01]\d:?(?:00|15|30|45)\b)?"
_SECONDS = r":\d\d(?:[.,]\d{1,9}|:\d{3}\b)?"
_CLOCK = rf"\d\d?:\d\d(?:{_SECONDS})?{_HALF}{_ZONE}{_OFFSET}"
_FULL_CLOCK = rf"\d\d:\d\d{_SECONDS}"
_THEN = r"(?:,? +(?:at |- )?|[T_:-])"
# Each is a pattern for both Python and Polars. Where two begin at one place, the first is taken.
SPELLINGS = {
    "year first": rf"{_WEEKDAY}\d{{4}}[-/.]\d\d?[-/.]\d\d?{_THEN}{_CLOCK}",
    "numbers": rf"\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?{_THEN}{_CLOCK}",
    "day first": rf"{_WEEKDAY}\d\d?[-/ ]{_MONTH}[-/ ]\d\d(?:\d\d)?{_THEN}{_CLOCK}",
    "month first": rf"{_WEEKDAY}{_MONTH} +\d\d?,? \d{{4}}{_THEN}{_CLOCK}",
    "year and name": rf"\d{{4}}[-/ ]{_MONTH}[-/ ] ?\d\d?{_THEN}{_CLOCK}",
    "year last": rf"{_WEEKDAY}{_MONTH} +\d\d? {_CLOCK} (?:19|20)\d\d\b{_OFFSET}",
    "no year": rf"{_WEEKDAY}{_MONTH} +\d\d? {_FULL_CLOCK}",
    "day and no year": rf"\d\d?[-/ ]{_MONTH} {_FULL_CLOCK}",
    "numbers and no year": rf"[01]\d[-./][0-3]\d {_FULL_CLOCK}",
    "packed": r"(?:19|20)\d{6}[-T_ ](?:\d\d?:\d\d?:\d\d?(?:[.,:]\d+)?|\d{6}(?:\.\d+)?)Z?",
    "six digits": r"\d\d[01]\d[0-3]\d [0-2]\d[0-5]\d[0-5]\d\b",
    "glog": rf"[IWEF][01]\d[0-3]\d {_FULL_CLOCK}",
    "epoch": r"1\d{9}(?:\.\d{1,9}|\d{3})?\b",
    "uptime": r"\d{1,8}\.\d{6}\b",
}
SPELLINGS = {name: own.replace(r"\d", "[0-9]") for name, own in SPELLINGS.items()}
_BARE = ("six digits", "glog", "epoch", "uptime")  # which count only at the start of a line
DATED = "|".join(own for name, own in SPELLINGS.items() if name not in _BARE)
OPENING = r"(?:<[0-9]+>(?:1 )?|[\[({\"'*~|]{1,2} *)?"
_FIRST = {name: re.compile(rf"(?<![0-9]){own}") for name, own in SPELLINGS.items()}
_SEARCHED, _MOST_WORDS = 200, 8  # characters of a line; and words before a count since 1970


class Layout(NamedTuple):
    """Patterns for what stands before a line's time, for the time, and for what follows it."""

    spelling: str
    before: str
    after: str = ""

    @property
    def pattern(self) -> str:
        """With the time as its one group."""
        return f"^{self.before}({SPELLINGS[self.spelling]}){self.after}"


def find_layout(lines: list[str], source: str) -> Layout | None:
    """That of the entries among the first lines, if any. An indented line is no entry."""
    lines = [line[:_SEARCHED] for line in lines if line[:1].strip()]
    best = _commonest(lines, source)
    stamps = _stamps(best, lines)
    if best is not None and best.before != OPENING and len(stamps) >= 10 * len(set(stamps)):
        # A time that never changes is part of a name, such as that of the log's own file.
        masked = [re.sub(SPELLINGS[best.spelling], "x", line, count=1) for line in lines]
        if len(more := _stamps(later := _commonest(masked, source), lines)) >= len(stamps):
            best, stamps = later, more
    if 2 * len(stamps) > len(lines) or (best and (best.before == OPENING or _are_labels(best))):
        return best
    for words in range(1, _MOST_WORDS):
        counted = Layout("epoch", rf"(?:\S+ +){{{words}}}", " ")
        if len(set(_stamps(counted, lines))) > len(lines) / 4 > 1:
            return counted
    # Under half the lines have a time, among other words: those may be messages that quote one.
    return None if best and best.before.endswith(r"\S*?") else best


def _stamps(layout: Layout | None, lines: list[str]) -> list[str]:
    return [own[1] for line in lines if layout and (own := re.match(layout.pattern, line))]


def _commonest(lines: list[str], source: str) -> Layout | None:
    found = [(own, line) for line in lines if (own := _layout_of(line))]
    counts = Counter(own for own, _ in found)
    if not counts:
        return None
    # A message, or the lines that continue it, may hold dates too; but seldom at the very start.
    most = max(counts.values())
    leading = [own for own in counts if own.before == OPENING and 5 * counts[own] >= most]
    common = [own for own in counts if 2 * counts[own] >= most]  # in the order that they appear
    best = max(leading, key=counts.__getitem__) if leading else common[0]
    if rivals := [
        line
        for own, line in found
        if best not in leading and own != best and _are_labels(own, best) and counts[own] >= most
    ]:
        raise InputError(
            f"the entries of {source} have several times, as in {rivals[0][:60]!r}; "
            "give pattern= (--pattern) with a group (?P<time>...) about the right one"
        )
    ends = (re.match(best.pattern, line) for own, line in found if own == best)
    tails = Counter(end.string[end.end() :][:3] for end in ends if end)
    for mark in (" - ", "]"):
        if sum(n for tail, n in tails.items() if tail.startswith(mark)) > 0.9 * tails.total():
            return best._replace(after=re.escape(mark).replace(r"\ ", " "))
    return best


def _are_labels(*layouts: Layout) -> bool:
    return all(own.before.endswith(r":\s+") for own in layouts)


def _layout_of(line: str) -> Layout | None:
    """By the line's first time."""
    opening = re.match(OPENING, line).end()  # type: ignore[union-attr]
    matches = {name: own.search(line) for name, own in _FIRST.items()}
    starts = {
        name: own.start()
        for name, own in matches.items()
        if own
        and (name not in _BARE or own.start() == opening or line[: own.start()][-6:] == "audit(")
    }
    if "uptime" in starts and not line.startswith("["):
        del starts["uptime"]
    if not starts:
        return None
    before = line[: starts[name := min(starts, key=starts.__getitem__)]]
    if len(before) == opening:
        return Layout(name, OPENING)
    if re.match(rf"\W?{LEVEL}\b", before):
        return Layout(name, rf"\W?{LEVEL}\b.*?")
    if label := re.fullmatch(r"([A-Za-z]+):\s+", before):
        return Layout(name, rf"{label[1]}:\s+")
    if lead := re.search(r"(?:\w+[=(]\"?|[\[(\"|;,])$", before):
        return Layout(name, rf"\S.*?{re.escape(lead[0])}" if lead.start() else re.escape(lead[0]))
    return Layout(name, rf"(?:\S+\s+){{{len(before.split()) - (not before[-1].isspace())}}}\S*?")
