"""Runs a view's late guards, from a wrapper around it."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Callable
from typing import Any

import anyio.from_thread
from starlette.requests import HTTPConnection
from starlette.responses import Response as StarletteResponse

from resilience_kit._flow import arun, is_async
from resilience_kit._protection import NOT_INSTALLED, Protection

from ._asgi_layer import Answered
from ._starlette_errors import guarding_exchange, to_starlette

# Finds the connection among a call's arguments, and may take it out. None for a direct call.
FindConnection = Callable[[tuple[Any, ...], dict[str, Any]], HTTPConnection | None]


def wrap(view: Callable[..., Any], protection: Protection, find: FindConnection) -> Any:
    def guarded(*args: Any, **kwargs: Any) -> Any:
        connection = find(args, kwargs)
        if connection is not None:
            if _is_on_the_loop():
                raise RuntimeError(
                    f"{protection.name} is sync and has @protect, so a coroutine cannot call it. "
                    "Make it an `async def`."
                )
            answer = anyio.from_thread.run(admit, connection, protection)
            if answer is not None:
                return answer
        return view(*args, **kwargs)

    async def aguarded(*args: Any, **kwargs: Any) -> Any:
        connection = find(args, kwargs)
        answer = None if connection is None else await admit(connection, protection)
        return answer or await view(*args, **kwargs)

    return functools.wraps(view)(aguarded if is_async(view) else guarded)


async def admit(
    connection: HTTPConnection, protection: Protection, *, can_return: bool = True
) -> StarletteResponse | None:
    """None to go on to the view, or else the answer. One that cannot be returned is raised."""
    exchange = guarding_exchange(connection.scope)
    if exchange is None:
        raise RuntimeError(NOT_INSTALLED)
    try:
        answer = await arun(exchange.admit_late(protection))
    finally:
        if guarding_exchange(connection.scope) is not exchange:
            await exchange.finish()  # The request was cancelled, and a sync view's thread goes on.
    if answer is None:
        return None
    # What a dependency or a helper returns is not the response.
    if can_return and protection in exchange.announced and connection.scope["type"] == "http":
        return to_starlette(answer)
    raise Answered(answer)


def _is_on_the_loop() -> bool:
    try:
        return bool(asyncio.get_running_loop())
    except RuntimeError:
        return False
