"""`cbsm report`."""

import shlex
import uuid
from typing import Annotated

import orjson
import typer

from agent.mqtt.topics import check_level
from cbsm.console.connection import BrokerUrl, ConfigPath, load_config
from cbsm.console.options import instant
from cbsm.display.terminal import remark, say
from plant.errors import InputError
from plant.formats.times import format_time, wall_clock


def command(
    machine: Annotated[str, typer.Argument(metavar="MACHINE", help="The machine's name.")],
    action: Annotated[
        str,
        typer.Argument(
            metavar="ACTION",
            help="regular, overhaul, replace or another action of the model; failure; "
            "or normal, to say that its present readings are normal.",
        ),
    ],
    broker: BrokerUrl = None,
    config: ConfigPath = None,
    state: Annotated[
        str | None, typer.Option(metavar="NAME", help="The state that the machine was left in.")
    ] = None,
    time: Annotated[
        str | None,
        typer.Option(
            metavar="T",
            help="When it was done, as 2026-03-10T08:00Z; with no offset, in this computer's "
            "zone. Default: now.",
        ),
    ] = None,
    report_id: Annotated[
        str | None,
        typer.Option("--id", metavar="ID", help="A work order's number. A repeat counts once."),
    ] = None,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="Kept in the audit log.")] = None,
) -> None:
    """Tell the agent of maintenance or of a failure. Exits with 1 if no agent is listening."""
    from agent.devices.maintenance import LONGEST_NOTE
    from agent.mqtt.link import Link
    from cbsm.features.report import Audience

    settings = load_config(config, broker=broker)
    check_level(machine, "a machine's name")
    now = wall_clock()
    when = now if time is None else instant(time, "--time")
    if when > now + settings.limits.clock_ahead:
        raise InputError(f"--time: {format_time(when)} is in the future; report work once done")
    if len(note or "") > LONGEST_NOTE:
        raise InputError(f"--note: is longer than {LONGEST_NOTE} characters")
    fields = {"action": action, "state": state, "time": format_time(when), "note": note}
    payload = {key: value for key, value in fields.items() if value is not None}
    report_id = report_id or uuid.uuid4().hex
    with Link(settings.broker) as link:
        audience = Audience(link, settings, machine)
        audience.check_spelling(action, state)
        link.publish(
            settings.topics.maintenance(machine), orjson.dumps(payload | {"id": report_id})
        )
        link.flush()
        unheard = audience.why_unheard()
    say(f"The broker took the report: {action} of {machine} at {format_time(when - when % 1000)}.")
    if unheard is not None:
        remark(f"error: no agent has it: {unheard}.")
        remark(f"If you send it again, add --id {shlex.quote(report_id)} so that it counts once.")
        raise typer.Exit(1)
