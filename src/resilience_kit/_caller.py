"""The way from a handler to the caller that the guards have verified."""

from __future__ import annotations

from collections.abc import Mapping

from ._exchange import KEY


def caller_of(request: object) -> str | None:
    """Who sent the request that a handler is serving, as `ApiKey` or another guard has found.

    `request` is the framework's own, an ASGI scope or a WSGI environ. None if nobody is known.
    """
    state = getattr(request, "environ", None) or getattr(request, "scope", request)
    if not isinstance(state, Mapping):
        raise TypeError("caller_of takes the framework's request, an ASGI scope or a WSGI environ")
    exchange, caller = state.get(KEY), None
    while exchange is not None and caller is None:
        exchange, caller = exchange.outer, exchange.request.caller
    return caller
