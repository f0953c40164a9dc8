"""Watching one machine's readings as they arrive: its limits, its silences and its clocks.

Readings' own times say what is in a row. Times of arrival say what is overdue.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from agent.core.aggregates import long_enough
from agent.core.flags import CLOCK
from agent.core.stops import UNKNOWN_AGE
from agent.core.suppression import RESTATED, RETURNED, Alert, Change, Shelves, returned, shelf_of
from plant.formats.times import MINUTE, SECOND, format_time, parse_time, rough_duration
from plant.limits import EXTREME, PASSED, Limit
from plant.monitors import Sensor

SILENT, DEAD_SENSOR, STUCK = "silent", "dead_sensor", "stuck"
NEVER = 1 << 62
_SELDOM = 0.75
"""A sensor whose readings are this share of a period apart reports once a period or less."""
_MISSED, _KNOWN_AFTER, _SHORTEST_SILENCE = 3, 3, 10 * MINUTE
"""A sensor is overdue after so many of its longest recent pauses, once it has made so many, and
never sooner than this or two periods. Until its pace is known it has two periods."""
_CLOCK_OFF, _STEADY_AFTER = 2 * MINUTE, 3
"""A clock is named when so many messages in a row are off by one amount, of this much or more."""


@dataclass(slots=True)
class SensorWatch:
    """heard, pause, pauses  the last arrival, the longest recent pause between two, and how many
    time, value, seldom   the newest reading, and whether it came a period after the one before
    stamp                 the newest time that the device itself gave
    runs                  by kind, a run of readings towards raising or clearing it
    covered               by kind, the time at which its last alert was cleared
    lag                   how late its readings seem, since which arrival, and for how many
    origins               the devices that its readings came from; see devices/origins.py
    """

    pause: int = 0
    pauses: int = 0
    hold: int | None = None
    runs: dict[str, int] = field(default_factory=dict)
    covered: dict[str, int] = field(default_factory=dict)
    alerts: dict[str, Alert] = field(default_factory=dict)
    origins: dict[str, Any] = field(default_factory=dict)
    time: int | None = None
    value: float | None = None
    seldom: bool = True
    stamp: int = 0
    heard: int | None = None
    lag: Sequence[int] = (0, 0, 0)


_STORED = [each.name for each in fields(SensorWatch) if each.name not in ("heard", "lag")]


class Watch:
    """`changes` collects each alert as it is changed, with those that then stand.

    `changed` says that the state is worth storing. Not every reading makes it so: after a restart
    all silences count afresh from `since`, as the agent itself was not listening.
    """

    __slots__ = (
        *("_due", "_period", "last_signal", "_silent", "shelves"),
        *("changed", "changes", "machine", "sensors", "since"),
    )

    def __init__(self, machine: str, period: int, since: int, state: Any = None) -> None:
        state = state or {"sensors": {}, "signal": None, "silent": None}
        self.machine, self.since, self._period, self._due = machine, since, period, 0
        self.sensors = {name: SensorWatch(**each) for name, each in state["sensors"].items()}
        self.last_signal: Sequence[int] | None = state["signal"]
        self._silent: Alert | None = state["silent"]
        self.shelves = Shelves(state.get("shelves", {}))
        self.changes: list[Change] = []
        self.changed = False

    def state(self) -> dict[str, Any]:
        sensors = {n: {k: getattr(each, k) for k in _STORED} for n, each in self.sensors.items()}
        state = {"sensors": sensors, "signal": self.last_signal, "silent": self._silent}
        return state | {"shelves": self.shelves} if self.shelves else state

    def standing(self) -> list[Alert]:
        alerts = [alert for each in self.sensors.values() for alert in each.alerts.values()]
        return alerts if self._silent is None else [*alerts, self._silent]

    def restate(self) -> None:
        """Tell the standing alerts and shelves as changes, for a log that does not have them."""
        alerts, shelves = self.standing(), self.shelves.listed()
        for count, alert in enumerate(alerts or list(self.shelves.values())[:1], 1):
            change = alert | {"change": RESTATED}
            self.changes.append(
                Change(parse_time(alert["raised"]), change, alerts[:count], shelves)
            )

    def answer(self, alert: Alert, change: str, time: int) -> None:
        """Put this alert in the place of the standing one with its id, unless it has cleared."""
        if alert["cleared"] is None and alert["sensor"] is None:
            self._silent = alert
        elif alert["cleared"] is None:
            self.sensors[alert["sensor"]].alerts[alert["kind"]] = alert
        self._tell(time, alert | {"change": change})

    def end_shelves(self, shelves: Sequence[str], change: str, time: int) -> None:
        for shelf in shelves:
            alert = next((a for a in self.standing() if shelf_of(a) == shelf), self.shelves[shelf])
            self.answer(returned(alert), change, time)

    def of(self, sensor: str) -> SensorWatch:
        return self.sensors.get(sensor) or self.sensors.setdefault(sensor, SensorWatch())

    @property
    def holds(self) -> dict[str, int]:
        return {name: each.hold for name, each in self.sensors.items() if each.hold is not None}

    @property
    def stopped(self) -> bool:
        return (
            self.last_signal is not None
            and not self.last_signal[1]
            and self.last_signal[0] != UNKNOWN_AGE
        )

    def signal(self, time: int, running: bool, arrival: int) -> None:
        if self.last_signal is None or time >= self.last_signal[0]:
            if self.last_signal is None or self.last_signal[1] != running:
                self.since, self.changed, self._due = arrival, True, 0
            self.last_signal = [time, running]
            if self.stopped:
                self._speaks_again(arrival)

    def read(self, sensor: Sensor, time: int, value: float, arrival: int, hold: int | None) -> None:
        """Take a reading that is no repeat. One older than the newest only shows signs of life."""
        own = self.of(sensor.name)
        if own.hold != hold:
            own.hold, self.changed = hold, True
        if arrival != own.heard:
            self.hear(own, arrival)
        if own.time is not None and time < own.time <= arrival:  # a time yet to come bars none
            return
        seldom = own.time is None or time - own.time >= _SELDOM * self._period
        alone = seldom and own.seldom and own.time is not None
        own.time, own.value, own.seldom = time, value, seldom
        if own.alerts and STUCK in own.alerts and own.alerts[STUCK]["value"] != value:
            # A reading that came late may date from before the alert.
            is_late = time <= parse_time(own.alerts[STUCK]["raised"])
            self._clear(own, STUCK, max(time, arrival) if is_late else time)
        for limit in sensor.limits:
            if own.runs or own.alerts or limit.sign * (value - limit.level) >= 0:
                self._follow(sensor, own, limit, alone)

    def read_calmly(self, sensor: str, times: Sequence[int], value: float, pause: int) -> None:
        """Take many timely readings at once, the last of that `value`, where `is_calm` allows."""
        own = self.sensors[sensor]
        assert own.heard is not None
        own.pause = max(pause, own.pause - (times[-1] - own.heard) // 10)
        before = times[-2] if len(times) > 1 else own.heard
        own.seldom = times[-1] - before >= _SELDOM * self._period
        own.heard = own.time = times[-1]
        own.value = value

    def is_calm(self, sensor: Sensor, low: float, high: float, pause: int) -> bool:
        """Whether readings in that range, with no longer pause, could raise or clear nothing."""
        own = self.sensors.get(sensor.name)
        if own is None or own.runs or own.alerts or self._silent or own.pauses < _KNOWN_AFTER:
            return False
        reached = any(limit.beyond(high) or limit.beyond(low) for limit in sensor.limits)
        return not reached and own.heard is not None and pause < self._patience(own)

    def time_given(self, sensor: Sensor, time: int, arrival: int) -> bool:
        """Take the newest time in a message. True while that sensor's clock is steadily off."""
        own, lag = self.of(sensor.name), arrival - time
        if abs(lag) < _CLOCK_OFF:
            own.lag = (0, 0, 0)
            if own.alerts and CLOCK in own.alerts:
                self._clear(own, CLOCK, arrival)
            return False
        usual, since, count = own.lag
        # In a backlog the lag melts away faster than time passes.
        if not count or abs(lag - usual) > min(abs(usual) // 20, (arrival - since) // 2):
            usual, since, count = lag, arrival, 0
        own.lag = (usual, since, count + 1)
        if count + 1 >= _STEADY_AFTER and arrival - since >= SECOND and CLOCK not in own.alerts:
            way = f"{rough_duration(abs(lag))} {'behind' if lag > 0 else 'ahead of'} their arrival"
            text = f"The times of {sensor.name} are steadily {way}; check its clock and time zone."
            own.alerts[CLOCK] = self._new(CLOCK, sensor.name, round(-lag / SECOND), arrival, text)
            self._tell(arrival, own.alerts[CLOCK])
        return CLOCK in own.alerts

    def check(self, sensors: Sequence[Sensor], now: int) -> None:
        """Raise what follows from the passing of time alone."""
        if self.shelves:
            self.end_shelves(self.shelves.lapsed(now), RETURNED, now)
        if now < self._due:
            return
        deadlines = dict(self._deadlines(sensors))
        self._due = min((time for time in deadlines.values() if time > now), default=NEVER)
        if deadlines and self._silent is None and not self.stopped:
            self._check_silence(deadlines, now)
        for sensor in sensors:
            own = self.sensors.get(sensor.name)
            if own is None or own.hold is None or own.heard is None or not own.runs:
                continue
            if now < (stood := own.heard + long_enough(self._period)):
                self._due = min(self._due, stood)
            else:
                for limit in sensor.limits:
                    self._follow(sensor, own, limit, alone=True)

    def review(
        self,
        sensors: Sequence[Sensor],
        passed: Mapping[str, Mapping[str, Sequence[Any]]],
        stuck: Mapping[str, float],
        end: int,
    ) -> None:
        """Raise what only a whole period shows, as where readings came out of order."""
        for sensor in sensors:
            for limit in sensor.limits:
                if (when := passed.get(sensor.name, {}).get(limit.kind)) is not None:
                    own = self.of(sensor.name)
                    cleared = own.covered.get(limit.kind)
                    # A reading within the dead band keeps an alert, but brings none back.
                    again = cleared is None or (when[0] > cleared and limit.beyond(when[1]))
                    if limit.kind not in own.alerts and again:
                        self._raise(sensor, own, limit, *when)
            if sensor.name in stuck and STUCK not in (own := self.of(sensor.name)).alerts:
                value = stuck[sensor.name]
                if own.value in (None, value) and end > own.covered.get(STUCK, 0):
                    text = f"{sensor.name} has given nothing but {value:g} for many periods."
                    own.alerts[STUCK] = self._new(STUCK, sensor.name, value, end, text)
                    self._tell(end, own.alerts[STUCK])

    def forget_others(self, sensors: Sequence[Sensor], now: int) -> None:
        """Clear the alerts of limits that a new policy no longer has."""
        kinds = {sensor.name: {limit.kind for limit in sensor.limits} for sensor in sensors}
        for name, own in self.sensors.items():
            known = kinds[name] | {STUCK, CLOCK, DEAD_SENSOR} if name in kinds else set()
            own.runs = {kind: run for kind, run in own.runs.items() if kind in known}
            for kind in own.alerts.keys() - known:
                self._clear(own, kind, now)

    def hear(self, own: SensorWatch, arrival: int) -> None:
        """Take a sign of life."""
        if own.heard is not None and (pause := arrival - own.heard) > 0:
            # An outage is no pace to expect, though a sensor that keeps to it is soon believed.
            longest = min(pause, 2 * self._patience(own)) if own.pauses >= _KNOWN_AFTER else pause
            if longest > 2 * own.pause or own.pauses < _KNOWN_AFTER:
                own.pauses += pause >= min(SECOND, self._period // 10)
                self.changed, self._due = self.changed or own.pauses >= _KNOWN_AFTER, 0
            own.pause = max(longest, own.pause - pause // 10)
        own.heard = arrival
        if self._silent is not None or own.alerts:
            self._speaks_again(arrival)
            if DEAD_SENSOR in own.alerts:
                self._clear(own, DEAD_SENSOR, arrival)

    def _speaks_again(self, arrival: int) -> None:
        if (alert := self._silent) is not None:
            self._silent, self.since = None, arrival
            self._tell(arrival, alert | {"cleared": format_time(arrival)})

    def _patience(self, own: SensorWatch | None) -> int:
        periods = 2 * self._period
        if own is None:
            return periods
        usual = max(_MISSED * own.pause, min(_SHORTEST_SILENCE, periods))
        return (usual if own.pauses >= _KNOWN_AFTER else max(usual, periods)) + (own.hold or 0)

    def _deadlines(self, sensors: Sequence[Sensor]) -> Iterator[tuple[str, int]]:
        for sensor in sensors:
            if (own := self.sensors.get(sensor.name)) is None and sensor.is_load:
                continue  # a machine of fixed speed need not send one
            yield sensor.name, max((own and own.heard) or 0, self.since) + self._patience(own)

    def _check_silence(self, deadlines: Mapping[str, int], now: int) -> None:
        """A sensor is dead if others speak on. If none does, it is the machine that is silent."""
        overdue = {name: time for name, time in deadlines.items() if time <= now}
        latest = max((own.heard or 0 for own in self.sensors.values()), default=0)
        for name, time in overdue.items():
            own = self.of(name)
            if DEAD_SENSOR in own.alerts:
                continue
            if latest > time - self._patience(own) // 2:
                text = f"{name} has stopped giving readings, while other sensors still do."
                own.alerts[DEAD_SENSOR] = self._new(DEAD_SENSOR, name, own.value, time, text)
                self._tell(time, own.alerts[DEAD_SENSOR])
            else:
                self._due = now
        spoke = {name for name, own in self.sensors.items() if own.time is not None}
        if spoke & deadlines.keys() <= overdue.keys() and overdue:
            time = max(deadlines[name] for name in spoke & deadlines.keys() or overdue)
            text = "The machine has stopped giving readings, and is not known to stand still."
            self._silent = self._new(SILENT, None, None, time, text)
            self._tell(time, self._silent)

    def _follow(self, sensor: Sensor, own: SensorWatch, limit: Limit, alone: bool) -> None:
        assert own.time is not None
        assert own.value is not None
        stands = limit.kind in own.alerts
        run = own.runs.pop(limit.kind, PASSED if stands else 0)
        after = limit.step(own.value, run, alone)
        if limit.sign < 0 and self.last_signal and not self.last_signal[1]:
            after = PASSED if stands else 0  # pressure and flow fall when a machine stops
        if after not in (0, PASSED):
            own.runs[limit.kind], self._due = after, 0
        elif stands and after == 0:
            self._clear(own, limit.kind, own.time)
        elif not stands and after == PASSED:
            self._raise(sensor, own, limit, own.time, own.value)
        self.changed |= after != run

    def _raise(
        self, sensor: Sensor, own: SensorWatch, limit: Limit, time: int, value: float
    ) -> None:
        reading, level = (f"{n:.5g} {sensor.unit}".rstrip() for n in (value, limit.level))
        beyond = f"past its {limit.kind} limit of {level}"
        if limit.kind == EXTREME:
            beyond = "far beyond anything that the model knows"
        text = f"{sensor.name} reads {reading}, {beyond}."
        own.runs.pop(limit.kind, None)
        own.alerts[limit.kind] = self._new(limit.kind, sensor.name, value, time, text, limit.level)
        self._tell(time, own.alerts[limit.kind])

    def _clear(self, own: SensorWatch, kind: str, time: int) -> None:
        own.covered[kind] = time
        self._tell(time, own.alerts.pop(kind) | {"cleared": format_time(time)})

    def _new(
        self,
        kind: str,
        sensor: str | None,
        value: float | None,
        time: int,
        reason: str,
        limit: float | None = None,
    ) -> Alert:
        shelved = self.shelves.get(shelf_of({"kind": kind, "sensor": sensor}), {})
        return {
            "id": hashlib.sha256(f"{self.machine}/{kind}/{sensor}/{time}".encode()).hexdigest()[
                :24
            ],
            "machine": self.machine,
            "kind": kind,
            "sensor": sensor,
            "value": value,
            "limit": limit,
            "raised": format_time(time),
            "cleared": None,
            "reason": reason,
            "acknowledged": None,
            "shelved_until": shelved.get("shelved_until"),
        }

    def _tell(self, time: int, alert: Alert) -> None:
        self.shelves.follow(alert)
        self.changes.append(Change(time, alert, self.standing(), self.shelves.listed()))
        self.changed, self._due = True, 0
