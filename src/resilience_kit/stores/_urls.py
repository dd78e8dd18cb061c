"""The kit's own options in a store's URL. No message here quotes the URL or a value in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import unquote

T = TypeVar("T")

ESCAPE = "Write '@', '/', '?', '#' and '%' in a password as %40, %2F, %3F, %23 and %25."


def take_options(url: str, **defaults: Any) -> tuple[str, dict[str, Any]]:
    """The URL without the options named, and their values. The URL's win over the defaults."""
    base, _, query = url.partition("?")
    options, kept = dict(defaults), []
    for pair in filter(None, query.split("&")):
        name, _, value = pair.partition("=")
        if name in defaults:
            options[name] = _convert(name, unquote(value))
        else:
            kept.append(pair)
    return (f"{base}?{'&'.join(kept)}" if kept else base), options


def discreetly(parse: Callable[[], T], message: str) -> T:
    """Parsers quote what they choke on, so their errors are replaced and not even chained."""
    try:
        return parse()
    except Exception:
        pass
    raise ValueError(message)


def _convert(name: str, value: str) -> object:
    if name == "timeout":
        return discreetly(lambda: float(value), "timeout in a URL must be seconds: ?timeout=0.5")
    if name == "connections":
        return discreetly(lambda: int(value), "connections in a URL must be a whole number")
    return value
