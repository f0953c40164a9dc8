"""The timetable of stops."""

from itertools import islice

import pytest

from agent.core.crew import crew_of
from plant.errors import InputError
from plant.formats.times import DAY, format_time, parse_time
from plant.modelfile import parse_model
from tests.support.agents import config_of, sheet

MODEL = parse_model(sheet())


def stops(text, since, count, models=(MODEL,)):
    crew = crew_of(config_of(f"[planning]\n{text}"), models, DAY)
    found = islice(crew.timetable.since(parse_time(since)), count)
    return [f"{format_time(time)[5:16]}/{slots}" for time, slots in found]


@pytest.mark.parametrize(
    ("stop", "since", "wanted"),
    [
        ("Sat 06:00", "2026-03-21", ["03-21T05:00", "03-28T05:00", "04-04T04:00"]),
        ("Sun 02:30", "2026-03-22", ["03-22T01:30", "03-29T01:30", "04-05T00:30"]),  # skipped
        ("sunday 2.30", "2026-10-18", ["10-18T00:30", "10-25T00:30", "11-01T01:30"]),  # repeated
        ("FRI-MON 00:15", "2026-01-03T23:15Z", ["01-03T23:15", "01-04T23:15", "01-08T23:15"]),
        ("Tue, Thurs 12:00", "2026-01-01", ["01-01T11:00", "01-06T11:00", "01-08T11:00"]),
        ("2026-07-01 6:00", "2026-01-01", ["07-01T04:00"]),
        ("2026-07-01T06:00-03:00", "2026-01-01", ["07-01T09:00"]),
        ("Any", "2026-01-01T00:01Z", ["01-02T00:00", "01-03T00:00", "01-04T00:00"]),
    ],
)
def test_stops_keep_to_the_plants_clock_across_summer_time(stop, since, wanted):
    text = f"timezone = 'Europe/Berlin'\njobs_per_stop = 2\nstops = ['{stop}']"
    assert stops(text, since, 3) == [f"{each}/2" for each in wanted]


def test_a_dated_stop_adds_to_the_weekly_ones_enlarges_one_or_cancels_it():
    dated = "{at = '2026-01-10 06:00', jobs = 0}, {at = 2026-01-17T06:00:00, jobs = 9}, 2026-01-20"
    found = stops(f"jobs_per_stop = 2\nstops = ['Sat 06:00', {dated}]", "2026-01-01", 4)
    assert found == ["01-03T06:00/2", "01-17T06:00/9", "01-20T00:00/2", "01-24T06:00/2"]


def test_a_stops_own_room_overrules_a_wider_entry_and_a_date_alone_closes_the_day():
    own = (
        "{at = 'Sat 06:00', jobs = 0}, {at = 'Sun 06:00', jobs = 1}, {at = '2026-01-05', jobs = 0}"
    )
    found = stops(f"jobs_per_stop = 3\nstops = [{own}, 'daily 06:00']", "2026-01-02", 3)
    assert found == ["01-02T06:00/3", "01-04T06:00/1", "01-06T06:00/3"]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("stops = ['Sat']", 'is no stop; write "Sat 06:00"'),
        ("stops = ['S 06:00']", "is no stop"),
        ("stops = ['Sat 25:00']", "is no stop"),
        ("stops = ['2026-02-30']", "is no stop"),
        ("stops = []", "planning.stops"),
        ("stops = [{at = 'any', jobs = 0}]", "none has room"),
        ("stops = ['Sat 06:00', {at = 'Fri-Sun 06:00', jobs = 0}]", "none has room"),
        ("stops = ['Sat 06:00', {at = '2026-03-14 07:00', jobs = 0}]", "no stop to cancel"),
        ("jobs_per_stop = 0", "planning.jobs_per_stop"),
        ("jobs_per_stop = 2\nslots.replace = 3", "no stop has over 2"),
        ("slots.replce = 1", "did you mean 'replace'"),
    ],
)
def test_a_fault_is_named(text, fault):
    with pytest.raises(InputError, match=fault):
        stops(text, "2026-01-01", 1)


def test_machines_that_share_a_crew_need_one_currency():
    with pytest.raises(InputError, match="EUR and USD"):
        stops("", "2026-01-01", 1, [MODEL, parse_model(sheet(currency="USD"))])
