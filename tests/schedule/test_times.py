"""The times of a schedule. The expected values are those of a Kubernetes CronJob."""

from itertools import islice

import pytest

from kubeloop.engine.times import read_time
from kubeloop.errors import InputError
from kubeloop.schedule.times import parse_schedule, parse_zone


def upcoming(text, after="2027-01-01T00:00:00Z", zone="UTC", count=3):
    schedule = parse_schedule(text, parse_zone(zone), read_time("2027-01-01T00:00:10Z"))
    return [schedule.show(time)[9:] for time in islice(schedule.after(read_time(after)), count)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 3 * * *", "01-01 03:00, 01-02 03:00, 01-03 03:00"),
        (" 15/20  *  ?  *  ? ", "01-01 00:15, 01-01 00:35, 01-01 00:55"),
        ("0 0 1 mar-MAY/2 *", "03-01 00:00, 05-01 00:00, 03-01 00:00"),
        ("0 0 * * sun", "01-03 00:00, 01-10 00:00, 01-17 00:00"),
        pytest.param("0 0 5 * mon", "01-04 00:00, 01-05 00:00, 01-11 00:00", id="either day field is enough"),
        pytest.param("0 0 */10 * tue", "01-05 00:00, 01-11 00:00, 01-12 00:00", id="a step is no star"),
        pytest.param("0 0 2,* * tue", "01-05 00:00, 01-12 00:00, 01-19 00:00", id="a star in a list is a star"),
        pytest.param("0 0 * * 5/2", "01-08 00:00, 01-15 00:00, 01-22 00:00", id="the week ends at 6"),
        ("0 0 29 2 *", "02-29 00:00, 02-29 00:00, 02-29 00:00"),
        ("@weekly", "01-03 00:00, 01-10 00:00, 01-17 00:00"),
        ("@every 1h30m", "01-01 00:00:10, 01-01 01:30:10, 01-01 03:00:10"),
    ],
)
def test_syntax(text, expected):
    assert ", ".join(upcoming(text)).replace(" UTC", "") == expected


@pytest.mark.parametrize(
    ("text", "after", "zone", "expected"),
    [
        pytest.param(
            "30 2 * * *",
            "2027-03-27T00:00Z",
            "Europe/Oslo",
            "03-27 02:30 CET, 03-29 02:30 CEST, 03-30 02:30 CEST",
            id="skipped",
        ),
        pytest.param(
            "30 2 * * *",
            "2027-10-31T00:00Z",
            "Europe/Oslo",
            "10-31 02:30 CEST, 10-31 02:30 CET, 11-01 02:30 CET",
            id="repeated",
        ),
        pytest.param(
            "0 3 * * *",
            "2027-03-27T00:00Z",
            "Europe/Oslo",
            "03-27 03:00 CET, 03-28 03:00 CEST, 03-29 03:00 CEST",
            id="just after",
        ),
        pytest.param(
            "0 * * * *",
            "2027-11-07T04:30Z",
            "America/New_York",
            "11-07 01:00 EDT, 11-07 01:00 EST, 11-07 02:00 EST",
            id="hourly",
        ),
        pytest.param(
            "0 0 * * *",
            "2027-03-13T00:00Z",
            "America/Havana",
            "03-13 00:00 CST, 03-15 00:00 CDT, 03-16 00:00 CDT",
            id="midnight",
        ),
        pytest.param(
            "45 1 * * *",
            "2027-04-03T00:00Z",
            "Australia/Lord_Howe",
            "04-04 01:45 +11, 04-04 01:45 +1030, 04-05 01:45 +1030",
            id="half an hour",
        ),
    ],
)
def test_daylight_saving(text, after, zone, expected):
    assert ", ".join(upcoming(text, after, zone)) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 0 3 * * *", "must have five fields"),
        ("", "and has 0"),
        ("0 24 * * *", "its hour, `24`, is not valid: use 0 to 23"),
        ("0 0 * * 7", "Sunday is 0"),
        ("0 0 L * *", "its day of month, `L`"),
        ("0 0 * * mon#2", "its day of week"),
        ("0 0 * foo *", "its month, `foo`"),
        ("*/0 * * * *", "its minute"),
        (", * * * *", "its minute"),
        ("0 22-2 * * *", "its hour"),
        ("0 0 30 2 *", "never comes"),
        ("CRON_TZ=UTC 0 3 * * *", "put the zone in `timeZone`"),
        ("@dayly", "did you mean @daily?"),
        ("@every 10ms", "at least 1s"),
        ("@every day", "is not a duration"),
    ],
)
def test_a_bad_schedule_is_refused(text, words):
    with pytest.raises(InputError) as raised:
        upcoming(text)
    assert words in str(raised.value)


@pytest.mark.parametrize("zone", ["Europe/Olso", "Local", "localtime", "+01:00", "../etc/passwd", ""])
def test_a_bad_zone_is_refused(zone):
    with pytest.raises(InputError, match="there is no time zone"):
        parse_zone(zone)
