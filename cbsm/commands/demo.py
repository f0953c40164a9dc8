"""`cbsm demo`."""

import shlex
import tempfile
import threading
import time
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cbsm.console.connection import ConfigPath, load_config
from cbsm.console.options import Seed
from cbsm.console.stopping import stop_on_signal
from cbsm.display.terminal import out, say

if TYPE_CHECKING:
    from rich.table import Table

    from cbsm.features.demo.api import Plant
    from plant.model import Model

_STYLES = {"regular": "bold cyan", "overhaul": "bold yellow", "replace": "bold red"}


def command(
    broker: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Use this broker instead of a built-in one."),
    ] = None,
    config: ConfigPath = None,
    machines: Annotated[int, typer.Option(min=1, max=50, metavar="N", help="How many pumps.")] = 6,
    periods: Annotated[int, typer.Option(min=1, metavar="N", help="How long to run.")] = 20,
    period: Annotated[
        str, typer.Option(metavar="DURATION", help="Clock time for one of the model's weeks.")
    ] = "1s",
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Run until Ctrl-C, to look at the page.")
    ] = False,
    http: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where the page is. 0 is any free port.")
    ] = "0",
    seed: Seed = 6,  # one whose pumps start in every state, so that all four actions come early
) -> None:
    """Solve an example, and watch the agent advise simulated pumps over real MQTT."""
    from agent.config import Config
    from cbsm.features.demo.api import PREFIX, running_plant
    from cbsm.features.demo.broker import embedded_broker

    given = load_config(config, broker=broker, period=period)
    folder = Path(tempfile.mkdtemp(prefix="cbsm-demo-"))
    model_path, policy_path, db = (folder / n for n in ("pump.toml", "pump.policy", "audit.db"))
    model_path.write_bytes((files("cbsm") / "starters" / "pump.toml").read_bytes())
    model = _solve(model_path, policy_path)
    with ExitStack() as stack:
        link = given.broker.model_copy(update={"client_id": None})
        if broker is None and config is None:
            link = link.model_copy(
                update={"url": stack.enter_context(embedded_broker()), "protocol": "3.1.1"}
            )
        agent = Config().agent.model_copy(update={"prefix": PREFIX, "period": given.agent.period})
        settings = Config(broker=link, agent=agent, http=given.http)
        stop = stack.enter_context(stop_on_signal())
        plant = stack.enter_context(
            running_plant(model, policy_path, db, settings, http, machines, seed)
        )
        say(f"{machines} pumps report to {link.url} under {PREFIX}/. A week passes every {period}.")
        say(f"The page for the floor: {plant.page}")
        say(
            "Ctrl-C ends the demo."
            if keep_running
            else "Add --keep-running to take your time over it."
        )
        _watch(plant, stop, None if keep_running else periods * machines, machines)
    _summarise(plant, model.action_names, db)


def _solve(model_path: Path, policy_path: Path) -> "Model":
    from cbsm.features.solve import solve
    from plant.modelfile import read_model
    from policies.policyfile import write_policy

    model = read_model(model_path)
    say(f"Solving the example, a {model.name}. The first run also compiles the solver.")
    with out.status("Solving"):
        policy = solve(model)
    write_policy(policy, policy_path)
    proof = policy.solution.provenance
    if proof.upper_bound is not None:
        gap = max((proof.upper_bound - proof.value) / abs(proof.value), 1e-6)
        say(f"The policy is proved to be within {gap:.4%} of the best possible.")
    return model


def _watch(plant: "Plant", stop: threading.Event, decisions: int | None, machines: int) -> None:
    """A terminal gets one table that changes; anything else, a table for each period."""
    from rich.live import Live

    shown = 0
    with Live(console=out, auto_refresh=False, transient=not out.is_terminal) as live:
        while not stop.is_set() and (decisions is None or shown * machines < decisions):
            plant.check()
            time.sleep(0.05)
            if shown < (week := plant.advised.total() // machines):
                shown = week
                if out.is_terminal:
                    live.update(_table(plant, week), refresh=True)
                else:
                    out.print(_table(plant, week))


def _table(plant: "Plant", week: int) -> "Table":
    from rich import box
    from rich.table import Table
    from rich.text import Text

    from cbsm.display.auditviews import condition_text

    title = f"Week {week}. Advised so far: " + ", ".join(
        f"{a} {n}" for a, n in plant.advised.items()
    )
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("Machine", "Done", "Temperature", "Vibration", "Belief", "Advice"):
        table.add_column(heading, min_width=11 if heading == "Belief" else 8, no_wrap=True)
    for machine, advice in sorted(plant.latest.items()):
        readings = [
            f"{advice['readings'][name]['value']:5.1f} {unit}" if name in advice["readings"] else ""
            for name, unit in (("temperature", "C"), ("vibration", "mm/s"))
        ]
        action = Text(advice["action"], _STYLES.get(advice["action"], ""))
        table.add_row(machine, advice["done"], *readings, condition_text(advice), action)
    return table


def _summarise(plant: "Plant", actions: tuple[str, ...], db: Path) -> None:
    say(f"Summary: {plant.advised.total()} decisions from {plant.sent.readings} readings.")
    say("Advised: " + ", ".join(f"{a} {plant.advised[a]}" for a in actions if plant.advised[a]))
    say(f"The audit log is {db}, beside the model and the policy. Try:")
    for verb in ("show", "verify"):
        say(f"  cbsm audit {verb} --db {shlex.quote(str(db))}")
