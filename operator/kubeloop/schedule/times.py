"""The times of a schedule, as a Kubernetes CronJob reads it. All times are whole seconds since 1970.

cronsim does the calendar's arithmetic. It follows Debian's cron, so `_for_cronsim` rewrites the few forms to which a
CronJob gives another meaning.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import count, takewhile
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from kubeloop.errors import InputError
from kubeloop.expressions.cel import suggest
from kubeloop.spec.durations import parse_duration

_MACROS = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
# Each field's name, and its least and greatest value.
_FIELDS = (("minute", 0, 59), ("hour", 0, 23), ("day of month", 1, 31), ("month", 1, 12), ("day of week", 0, 6))
_VALUE = "[0-9]+|[A-Za-z]{3}"
_TERM = re.compile(rf"(?:[*?]|(?P<low>{_VALUE})(?:-(?P<high>{_VALUE}))?)(?:/(?P<step>[0-9]+))?")
_DAY = 86400
_ANY_TIME = datetime(2000, 1, 1)


@dataclass(frozen=True)
class Schedule:
    zone: ZoneInfo
    expression: str = ""  # For cronsim.
    interval: int = 0  # For `@every`, in place of `expression`. Its times count from `origin`.
    origin: int = 0

    def after(self, time: float) -> Iterator[int]:
        """The scheduled times that are later than this one, in order."""
        if self.interval:
            return count(int(time) + self.interval - (int(time) - self.origin) % self.interval, self.interval)
        return self._matches_after(int(time))

    def _matches_after(self, time: int) -> Iterator[int]:
        """Each moment at which the zone's clock matches. So a skipped time never comes, and a repeated one comes twice.

        cronsim is given only clocks with a fixed offset. With a zone whose offset changes by half an hour, or not on
        the hour, it can miss a time or never return.
        """
        while True:
            offset = self._offset_at(time + 1)
            for match in CronSim(self.expression, datetime.fromtimestamp(time + offset, UTC)):
                candidate = int(match.timestamp()) - offset
                if (change := self._first_change(offset, time + 1, candidate)) is not None:
                    time = change - 1
                    break
                yield (time := candidate)
            else:
                return

    def _first_change(self, offset: int, start: int, end: int) -> int | None:
        """The first moment in this span at which the zone has another offset. No zone changes it twice in a day."""
        for day in range(start, end + 1, _DAY):
            seconds = range(day, min(day + _DAY, end) + 1)
            if self._offset_at(seconds[-1]) != offset:
                return seconds[bisect_left(seconds, True, key=lambda at: self._offset_at(at) != offset)]
        return None

    def _offset_at(self, time: int) -> int:
        return int((datetime.fromtimestamp(time, self.zone).utcoffset() or timedelta()).total_seconds())

    def between(self, after: float, until: float) -> Iterator[int]:
        return takewhile(lambda time: time <= until, self.after(after))

    def last_two(self, after: float, until: float) -> list[int]:
        """The last two times of `between`, found without going through a long stretch from its start."""
        reach = 2
        while len(times := list(self.between(max(after, until - reach), until))) < 2 and until - reach > after:
            reach *= 2
        return times[-2:]

    def show(self, time: float) -> str:
        """The time on the schedule's own clock, such as Thu 2027-01-14 03:00 CET."""
        seconds = ":%S" if time % 60 else ""
        return datetime.fromtimestamp(time, self.zone).strftime(f"%a %Y-%m-%d %H:%M{seconds} %Z")


def parse_schedule(text: str, zone: ZoneInfo, created_at: float) -> Schedule:
    words = text.split()
    if "TZ=" in text:
        raise InputError("cannot hold TZ or CRON_TZ: put the zone in `timeZone`")
    if words[:1] == ["@every"]:
        if (interval := parse_duration(" ".join(words[1:]))) < 1:
            raise InputError("@every needs at least 1s")
        return Schedule(zone, interval=int(interval), origin=int(created_at))
    if len(words) == 1 and words[0].startswith("@"):
        if words[0] not in _MACROS:
            raise InputError(f"there is no {words[0]}{suggest(words[0], _MACROS)}: use {', '.join(_MACROS)} or @every")
        words = _MACROS[words[0]].split()
    if len(words) != len(_FIELDS):
        names = ", ".join(name for name, _, _ in _FIELDS)
        raise InputError(f'must have five fields ({names}), and has {len(words)}: write it like "0 3 * * *"')
    expression = " ".join(_for_cronsim(word, at) for at, word in enumerate(words))
    try:
        next(CronSim(expression, _ANY_TIME))
    except (CronSimError, StopIteration):
        raise InputError("never comes: none of its months has such a day") from None
    return Schedule(zone, expression)


def _for_cronsim(field: str, position: int) -> str:
    """Checks one field, and writes out its ranges.

    If either day field is a star, a day must match both, and otherwise one is enough. A CronJob does not count `*/2`
    as a star, and ends the week at 6.
    """
    name, least, most = _FIELDS[position]
    terms, is_star = [], False
    problem = f"its {name}, `{field}`, is not valid: use {least} to {most}, in forms such as *, 1,2, 1-5 and */2"
    for term in filter(None, field.split(",")):
        found = _TERM.fullmatch(term)
        if found is None or any(
            value and value.isdecimal() and int(value) > most for value in found.group("low", "high")
        ):
            raise InputError(problem + ". Sunday is 0" * (name == "day of week"))
        low, step = found["low"], found["step"]
        high = found["high"] or (low if low and not step else most)
        is_star |= low is None and int(step or 1) == 1
        terms.append(f"{low or least}-{high}/{step or 1}")
    written = ",".join(terms)
    try:
        CronSim(" ".join(written if at == position else "*" for at in range(len(_FIELDS))), _ANY_TIME)
    except CronSimError:
        raise InputError(problem) from None
    return "*" if is_star else written


def parse_zone(name: str) -> ZoneInfo:
    if name != "UTC" and name not in _zone_names():
        # An abbreviation or an offset that is spelled almost the same is another zone, so only places are suggested.
        places = [each for each in _zone_names() if "/" in each and not each.startswith("Etc/")]
        raise InputError(f"there is no time zone {name!r}{suggest(name, places)}: write it like Europe/Oslo, or UTC")
    return ZoneInfo(name)


@cache
def _zone_names() -> list[str]:
    return sorted(available_timezones() - {"localtime"})  # That one would differ from machine to machine.
