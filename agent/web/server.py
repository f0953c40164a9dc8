"""Serving the page from a thread of its own, beside the agent's."""

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import uvicorn

from agent.runtime.service import Agent
from agent.web.app import build_app
from agent.web.guard import Guard, is_loopback
from plant.errors import InputError, shorten
from plant.formats.files import MEGABYTE, read_text

TOKEN_VARIABLE = "CBSM_HTTP_TOKEN"
SHORTEST_TOKEN = 16
MOST_CONNECTIONS = 200


def _address(text: str) -> tuple[str, int]:
    bare = text.strip().removeprefix("http://").rstrip("/")
    try:
        parts = urlsplit(f"//:{bare}" if bare.isdigit() else f"//{bare}")
        if parts.port is not None:
            return parts.hostname or "127.0.0.1", parts.port
    except ValueError:
        pass
    raise InputError(f"--http: {shorten(text)} should be PORT or HOST:PORT, such as 127.0.0.1:8080")


def _token(agent: Agent, host: str) -> str | None:
    file = agent.books.fleet.config.http.token_file
    token = (read_text(file, MEGABYTE) if file else os.environ.get(TOKEN_VARIABLE, "")).strip()
    remedy = f"put a random one in {TOKEN_VARIABLE} or http.token_file (`openssl rand -hex 24`)"
    if not token and not file and is_loopback(host):
        return None
    if not token:
        raise InputError(f"--http: serving on {host} needs a token; {remedy}")
    if len(token) < SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
        raise InputError(
            f"the page's token needs {SHORTEST_TOKEN} ASCII characters or more; {remedy}"
        )
    return token


@contextmanager
def serving(agent: Agent, address: str) -> Iterator[str]:
    """Yields the page's URL. Port 0 takes any free one."""
    host, port = _address(address)
    app = Guard(build_app(agent), _token(agent, host))
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(f"--http: cannot listen on {address} ({error.strerror})") from error
    config = uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="error",
        proxy_headers=False,
        server_header=False,
        limit_concurrency=MOST_CONNECTIONS,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield url
    finally:
        server.should_exit = True
        thread.join(5)
        listener.close()
