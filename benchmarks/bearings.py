"""The warning that a datasheet model gives each FEMTO bearing: python -m benchmarks.bearings CSV"""

import sys
from pathlib import Path

import cbsm
from plant.formats.times import MINUTE, parse_time

MODEL = Path(__file__).parents[1] / "examples" / "bearing-datasheet.toml"


def main(history: str) -> None:
    policy = cbsm.solve(cbsm.load_model(MODEL))
    result = cbsm.replay(policy, history, time="snapshot", time_unit="10s")
    start = parse_time("2000-01-01")
    print("Minutes. An order's warning is that of the order which stands at the end.")
    print("bearing      life  order  withdrawn  alarm  trip")
    for name, machine in result.machines.items():
        end = parse_time(machine["recommendation"]["period_end"])

        def before_end(times: list[str], end: int = end) -> str:
            return f"{(end - parse_time(min(times))) / MINUTE:.0f}" if times else "-"

        standing = [order["opened"] for order in machine["orders"] if not order["closed"]]
        alarm, trip = (
            before_end([alert["raised"] for alert in machine["alerts"] if alert["kind"] == kind])
            for kind in ("alarm", "trip")
        )
        life, gone = (end - start) / MINUTE, len(machine["orders"]) - len(standing)
        print(f"{name:11} {life:5.0f} {before_end(standing):>6} {gone:10} {alarm:>6} {trip:>5}")


if __name__ == "__main__":
    main(sys.argv[1])
