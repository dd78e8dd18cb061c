"""What `protect(...)` gives: a decorator for a view or a blueprint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import flask

from resilience_kit._base.flow import is_async, run
from resilience_kit._guards.base import Guard
from resilience_kit._pipeline.protect import Protect, require_sync
from resilience_kit._pipeline.protection import NOT_INSTALLED, Protection, protections_of

from ._exchange import NAME, current_exchange, current_request

Guarded = TypeVar("Guarded", bound=Callable[..., Any] | flask.Blueprint)


class FlaskProtect(Protect):
    def __init__(self, guards: Sequence[Guard], caller: Callable[..., Any] | None) -> None:
        super().__init__(guards, caller)
        require_sync(self._rules, self._caller)

    def __call__(self, target: Guarded, /) -> Guarded:
        if isinstance(target, flask.Blueprint):
            self._protect_group(f"blueprint {target.name}").mark_group(target)
            # The blueprint may be registered already, and it does not know with which apps.
            flask.request_started.connect(_require_a_kit)
            return cast(Guarded, target)
        if isinstance(target, flask.Flask):
            raise TypeError("To guard a whole app, give the guards to its Kit")
        view = cast(Callable[..., Any], target)
        protection = self._protect_view(view)

        def sync_wrapper(*args: Any, **kwargs: Any) -> Any:
            _admit(protection)
            return view(*args, **kwargs)

        async def async_wrapper(*args: Any, **kwargs: Any) -> Any:
            _admit(protection)
            return await view(*args, **kwargs)

        wrapper = async_wrapper if is_async(view) else sync_wrapper
        protection.mark_view(view, wrapper)
        return cast(Guarded, wrapper)


def _require_a_kit(app: flask.Flask, **_: object) -> None:
    """Only a kit runs a blueprint's guards, so an app without one must not serve its routes."""
    if NAME in app.extensions:
        return
    for name in flask.request.blueprints:
        if protections_of(app.blueprints.get(name)):
            raise RuntimeError(
                f"The blueprint {name} has protect(...), but its app has no kit. "
                "Call install(app, kit)."
            )


def _admit(protection: Protection) -> None:
    """Raises an `Answer` if a guard answers."""
    if not flask.has_request_context():
        return
    exchange, native = current_exchange(), current_request()
    if exchange is not None and exchange.native is native:
        if pending := exchange.admit_view(protection):
            run(pending)
        exchange.capture_from_here()
    elif NAME not in flask.current_app.extensions:
        raise RuntimeError(NOT_INSTALLED)
    elif exchange is not None or hasattr(native, "sid"):
        flask.current_app.extensions[NAME].pipeline.warnings.once(
            f"@protect on {protection.name} does nothing, because that is not called for an HTTP "
            "request. In a Socket.IO event, call the guard yourself, as in limit.hit(request.sid)."
        )
