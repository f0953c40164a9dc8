"""The routes."""

import asyncio
from concurrent.futures import Future
from importlib.metadata import distribution
from pathlib import Path
from queue import Full
from typing import Any

import orjson
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from agent.events import SetAside
from agent.ledger.intake import Outcome
from agent.runtime.service import Agent
from agent.storage.database import StorageError
from agent.web import metrics
from agent.web.views import Views
from plant.errors import shorten
from plant.formats.times import format_time

LARGEST_BODY = 16_384
_PATIENCE = 20.0
_STATIC = Path(__file__).with_name("static")


def build_app(agent: Agent) -> Starlette:
    api = _Api(agent)
    # Only plotly's JavaScript is used, so the package is never imported.
    charts = str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js"))
    routes = [
        Route("/", lambda _: FileResponse(_STATIC / "index.html")),
        Route("/static/plotly.min.js", lambda _: FileResponse(charts)),
        Mount("/static", StaticFiles(directory=_STATIC)),
        Route("/health", api.health),
        Route("/metrics", api.metrics),
        Route("/api/status", api.status),
        Route("/api/plan", api.plan),
        Route("/api/machines", api.fleet),
        Route("/api/machines/{name}", api.machine),
        Route("/api/machines/{name}/maintenance", api.maintenance, methods=["POST"]),
    ]
    return Starlette(
        routes=routes, exception_handlers={HTTPException: _error, StorageError: _error}
    )


def _json(content: object, status: int = 200) -> Response:
    return Response(orjson.dumps(content), status, media_type="application/json")


def _error(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code)
    return _json({"error": str(error)}, 503)


def _whole(request: Request, key: str, default: int, least: int, most: int) -> int:
    text = request.query_params.get(key, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 12 and least <= int(text) <= most):
        raise HTTPException(400, f"{key} must be a whole number from {least} to {most}")
    return int(text)


class _Api:
    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._views = Views(agent.books)

    def _status(self) -> dict[str, Any]:
        status = self._agent.herald.current()
        healthy = status["state"] == "online" and status["connected"]
        return status | {"healthy": healthy, "now": format_time(self._agent.clock.now())}

    async def status(self, _: Request) -> Response:
        return _json(self._status())

    async def health(self, _: Request) -> Response:
        status = self._status()
        brief = {"state": status["state"], "problems": sorted(status["problems"])}
        return _json(brief, 200 if status["healthy"] else 503)

    def metrics(self, _: Request) -> Response:
        text = metrics.render(self._status(), self._views.summary())
        return Response(text, media_type=CONTENT_TYPE_LATEST)

    def plan(self, _: Request) -> Response:
        return _json({"plan": self._views.plan()})

    def fleet(self, request: Request) -> Response:
        query = request.query_params
        offset, limit = _whole(request, "offset", 0, 0, 10**9), _whole(request, "limit", 50, 1, 500)
        trouble = bool(_whole(request, "trouble", 0, 0, 1))
        search = query.get("search", "")[:200]
        return _json(self._views.fleet(search, query.get("action") or None, trouble, offset, limit))

    def machine(self, request: Request) -> Response:
        return _json(self._known(request, _whole(request, "periods", 100, 1, 1000)))

    def _known(self, request: Request, periods: int) -> dict[str, Any]:
        name = request.path_params["name"]
        if (machine := self._views.machine(name, periods)) is None:
            raise HTTPException(404, f"this agent has no machine {shorten(name)}")
        return machine

    async def maintenance(self, request: Request) -> Response:
        """The body is handed to the agent as a message on the machine's maintenance topic."""
        body = b""
        async for part in request.stream():
            if len(body := body + part) > LARGEST_BODY:
                raise HTTPException(413, f"a report is {LARGEST_BODY} bytes at most")
        machine = await run_in_threadpool(self._known, request, 1)
        topic = self._agent.books.fleet.config.topics.maintenance(machine["machine"])
        answer: Future[list[Outcome]] = Future()
        try:
            self._agent.inbox.submissions.put_nowait((topic, body, answer))
            [outcome] = await asyncio.wait_for(asyncio.wrap_future(answer), _PATIENCE)
        except (Full, TimeoutError):
            raise HTTPException(503, "the agent did not confirm it; send it again") from None
        if not isinstance(outcome, SetAside):
            return _json({"outcome": outcome}, 201)
        if outcome.reason == "duplicate":
            return _json({"outcome": "duplicate"})
        return _json({"error": outcome.detail, "reason": outcome.reason}, 422)
