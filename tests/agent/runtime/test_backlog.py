"""When a period may close, on a session whose broker answers only when the test says so."""

from types import SimpleNamespace

import pytest
import structlog

from agent.mqtt.broker import Broker
from agent.runtime.backlog import Backlog
from agent.runtime.health import Health

DUE, NOW, AWAY = 100, 101, range(50, 100)


class Line:
    listening, broker = True, Broker()

    def __init__(self, monkeypatch, grace=0):
        self.seconds, self.markers, self.pings, self.answered = 1000, [], 0, 0
        clock = SimpleNamespace(monotonic=lambda: self.seconds)
        monkeypatch.setattr("agent.runtime.backlog.time", clock)
        self.health = Health(structlog.wrap_logger(structlog.ReturnLogger()))
        self.backlog = Backlog(self, "marker", self.health, grace)

    def publish(self, topic, payload, retain):
        self.markers.append(payload)

    def ping(self):
        self.pings += 1
        return self.pings

    def has_answered(self, ping):
        return self.answered >= ping

    def turn(self, *, answer=True, marker=False, times=None, due=DUE):
        """Ask, let the broker do its part, ask again, and let a second pass."""
        horizon = self.backlog.complete_until(due + 1, due, 50)
        if marker and self.markers:
            self.backlog.marker_returned(self.markers[-1])
        if times is not None:
            self.backlog.heard(times)
        self.answered = self.pings if answer else self.answered
        horizon = horizon or self.backlog.complete_until(due + 1, due, 50)
        self.seconds += 1
        return horizon

    def turns_until_closed(self, **how):
        return next(count for count in range(10_000) if self.turn(**how))


@pytest.fixture
def line(monkeypatch):
    return Line(monkeypatch)


def test_a_stall_of_any_length_is_said_and_not_taken_for_an_empty_queue(line):
    assert [line.turn(answer=False) for _ in range(1000)] == [None] * 1000
    assert list(line.health.problems) == ["backlog"]
    assert line.turn(marker=True) == NOW
    assert line.health.problems == {}


def test_one_lost_marker_costs_a_second(line):
    assert line.turn() is None
    assert line.turn(marker=True) == NOW
    assert line.health.problems == {}


@pytest.mark.parametrize(("times", "seconds"), [(None, 3), ([], 60), ([NOW], 60)])
def test_markers_that_stop_coming_back_are_given_up_aloud_and_taken_up_again(line, times, seconds):
    assert line.turn(marker=True, due=60) == 61
    assert line.turns_until_closed(times=times) == seconds
    assert list(line.health.problems) == ["marker"]
    assert line.turn(answer=False, due=200) is None
    assert line.turn(due=200) == 201
    line.seconds += 30
    line.turn(marker=True, due=200)
    assert line.health.problems == {}


def test_markers_are_not_given_up_while_readings_come_for_the_period_that_waits(line):
    assert 600 <= line.turns_until_closed(times=[99]) <= 670


def test_a_marker_that_overtakes_the_backlog_closes_nothing(line):
    line.backlog.reconnected(AWAY)
    assert [line.turn(marker=True, times=[NOW, 70]) for _ in range(300)] == [None] * 300
    assert "still sending readings" in line.health.problems["backlog"]
    assert line.turns_until_closed(marker=True, times=[NOW, 49]) == 1


def test_a_slow_clock_that_never_pauses_holds_periods_for_ten_minutes_only(line):
    line.backlog.reconnected(AWAY)
    assert 600 <= line.turns_until_closed(marker=True, times=[70]) <= 602


@pytest.mark.parametrize(("grace", "wait"), [(5, 5), (300, 300), (2 * 86400, 3600)])
def test_after_a_reconnection_the_whole_grace_is_given(monkeypatch, grace, wait):
    line = Line(monkeypatch, grace)
    line.backlog.reconnected(AWAY)
    assert line.turns_until_closed(marker=True) == wait


@pytest.mark.parametrize(("grace", "wait"), [(5, 5), (900, 900), (2 * 86400, 3600)])
def test_the_wait_after_a_reconnection_is_no_problem_until_it_is_over(monkeypatch, grace, wait):
    line = Line(monkeypatch, grace)
    line.backlog.reconnected(AWAY)
    for _ in range(wait + 11):
        assert (line.turn(answer=False), line.health.problems) == (None, {})
    line.turn(answer=False)
    assert list(line.health.problems) == ["backlog"]


def test_reconnections_do_not_put_off_a_close_for_ever(monkeypatch):
    line = Line(monkeypatch, 300)
    for _ in range(3):
        line.backlog.reconnected(AWAY)
        assert not any(line.turn(marker=True) for _ in range(95))
    assert line.turns_until_closed(marker=True) == 15


@pytest.mark.parametrize("marker", [True, False])
def test_catching_up_can_be_asked_after_within_the_grace_and_closes_nothing(monkeypatch, marker):
    line = Line(monkeypatch, 300)
    line.backlog.reconnected(AWAY)
    assert not line.backlog.caught_up(NOW)
    if marker:
        line.backlog.marker_returned(line.markers[-1])
    for _ in range(10):
        line.answered, line.seconds = line.pings, line.seconds + 1
        caught_up = line.backlog.caught_up(NOW)
    assert caught_up
    assert line.turns_until_closed(marker=marker) == 290


def test_a_marker_of_an_earlier_connection_shows_nothing(line):
    line.turn(answer=False)
    line.backlog.reconnected(AWAY)
    line.backlog.marker_returned(line.markers[0])
    assert line.turn(answer=False) is None
