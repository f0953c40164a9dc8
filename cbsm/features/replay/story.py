"""What is kept of one machine's replay: each change, and for a figure each period."""

from dataclasses import dataclass, field
from typing import Any

from agent.replay.run import Step
from plant.model import KEEP

Json = dict[str, Any]


@dataclass
class Story:
    """orders   by id, each as it last was
    changes  each order as it changed, after the time
    alerts   by id, each as it last was
    advice   each change of the advice, with its `time`, `action` and `reason`
    failures the end of each period in which one was reported
    flags    for how many periods each flag stood
    periods  if asked for: each period's end, readings, conditions, action and what was done
    """

    orders: dict[str, Json] = field(default_factory=dict)
    changes: list[tuple[str, Json]] = field(default_factory=list)
    alerts: dict[str, Json] = field(default_factory=dict)
    advice: list[Json] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    flags: dict[str, int] = field(default_factory=dict)
    recommendation: Json | None = None
    periods: list[tuple[int, Json, Json, str, str]] | None = None

    def add(self, step: Step) -> None:
        for alert in step.alerts:
            self.alerts[alert["id"]] = alert
        if step.decision is None:
            return
        body = step.decision.body
        for order in step.decision.inputs.get("orders", ()):
            if order["due"] or order["closed"]:  # else the plan is about to tell of it
                self.add_order(body["period_end"], order)
        if body["since"] == body["period_end"] and (self.recommendation or body["action"] != KEEP):
            said = {"time": body["since"], "action": body["action"], "reason": body["reason"]}
            self.advice.append(said)
        if "failed" in body["flags"]:
            self.failures.append(body["period_end"])
        for flag in body["flags"]:
            self.flags[flag] = self.flags.get(flag, 0) + 1
        self.recommendation = body
        if self.periods is not None:
            values = {name: reading["value"] for name, reading in body["readings"].items()}
            period = (step.span.end, values, body["conditions"], body["action"], body["done"])
            self.periods.append(period)

    def add_order(self, time: str, order: Json) -> None:
        self.orders[order["id"]] = order
        self.changes.append((time, order))

    def fields(self) -> Json:
        return {
            "orders": list(self.orders.values()),
            "alerts": list(self.alerts.values()),
            "advice": self.advice,
            "flags": self.flags,
            "recommendation": self.recommendation,
        }
