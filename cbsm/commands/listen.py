"""`cbsm listen`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from cbsm.console.connection import BrokerUrl, ConfigPath, load_config
from cbsm.console.interrupts import stop_on_signal
from cbsm.display.terminal import print_json, printable, remark, say
from plant.formats.times import SECOND, duration


def command(
    model: Annotated[
        Path | None,
        typer.Argument(
            metavar="[MODEL]",
            help="A model or policy file. With it, names are checked and units converted.",
        ),
    ] = None,
    broker: BrokerUrl = None,
    config: ConfigPath = None,
    topic: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILTER", help="Also show these topics, such as '#'. May be repeated."
        ),
    ] = None,
    count: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after so many messages.")
    ] = None,
    limit: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="Stop after this long.")
    ] = None,
    jsonl: Annotated[bool, typer.Option("--jsonl", help="One JSON object a message.")] = False,
) -> None:
    """Show what each live message would be read as, or why not. Nothing is decided or stored."""
    from agent.mqtt.link import Link
    from cbsm.features.listen import Listener, lines

    settings = load_config(config, broker=broker)
    listener = Listener(settings, model)
    filters = listener.decoder.filters(topic or [])
    deadline = time.monotonic() + (duration(limit, "--for") or float("inf")) / SECOND
    with stop_on_signal() as stop, Link(settings.broker) as link:
        for topic_filter in filters:
            link.subscribe(topic_filter, listener.receive)
        remark(f"Listening to {', '.join(filters)} on {settings.broker.url}. Ctrl-C stops.")
        shown = 0
        while not stop.is_set() and shown != count and time.monotonic() < deadline:
            link.check()
            if (heard := listener.next(0.1)) is not None:
                shown += 1
                if jsonl:
                    print_json(heard)
                else:
                    say("\n".join(map(printable, lines(heard))))
    if listener.skipped:
        remark(f"{listener.skipped} messages came faster than they could be shown.")
