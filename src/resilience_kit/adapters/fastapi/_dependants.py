"""Makes a route's late guards run just before its view, once every dependency has passed.

They cannot run in a dependency: FastAPI goes on to later dependencies when an earlier one lacks a
header, so a replay from there would skip the login. FastAPI has no hook between the dependencies
and the view, so this is the one place where the kit changes a route's `Dependant`.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

import anyio.from_thread
from fastapi import Response
from fastapi.dependencies.models import Dependant

from resilience_kit._base.flow import Flow, Pending, arun
from resilience_kit._base.request_id import current
from resilience_kit._http.messages import raw_headers
from resilience_kit._pipeline.answer import Answer
from resilience_kit._pipeline.protection import NOT_INSTALLED, Protection, protections_of
from resilience_kit.adapters.asgi._exchange import ASGIExchange
from resilience_kit.adapters.starlette._request import routed_exchange
from resilience_kit.adapters.starlette._responses import AnswerResponse
from resilience_kit.adapters.starlette._views import admit_from_sync, is_awaited

from ._protect import Marker, is_async_generator, is_generator, marker_of

_GUARDED = "_resilience_kit_route"
_RESPONSE = "_resilience_kit_response"

Arguments = dict[str, Any]


def guard_dependant(dependant: Dependant) -> tuple[Protection, ...]:
    """A route's protections, outermost first. Calling it again changes nothing more."""
    assert dependant.call is not None
    route: _GuardedRoute | None = getattr(dependant.call, _GUARDED, None)
    if route is None:
        markers = list(_take_markers(dependant, is_view=True))
        marked = [marker.protection for marker in markers]
        groups = [protection for protection in marked if protection.is_group]
        # A view's markers come innermost first. A decorator may have kept some from FastAPI.
        views = [protection for protection in reversed(marked) if not protection.is_group]
        route = _GuardedRoute(dependant, groups, [*protections_of(dependant.call), *views])
        if any(marker.wrapper is dependant.call for marker in markers):
            route.below_protect = vars(dependant.call)["__wrapped__"]
        if route.protections:
            dependant.call = route.wrapper()
    return route.protections


def _take_markers(dependant: Dependant, *, is_view: bool) -> Iterator[Marker]:
    """Find the markers, and leave only those in the tree that have work to do in a request."""
    kept = []
    for dependency in dependant.dependencies:
        marker = marker_of(dependency.call)
        yield from _take_markers(dependency, is_view=False)
        if marker is not None:
            dependency.call = marker.seen
            is_of_view = is_view and not marker.protection.is_group
            if is_of_view and not _needs_argument(dependant, marker):
                dependency.name = None
            if is_view or marker.protection.is_group:
                yield marker
            if dependency.name is None and not marker.has_caller:
                continue
        kept.append(dependency)
    dependant.dependencies = kept  # A new list, since FastAPI may be going through the old one.


def _needs_argument(dependant: Dependant, marker: Marker) -> bool:
    """A decorator above `@protect` may call it in another context, where only an argument tells."""
    if dependant.call is marker.wrapper:
        return False
    code = getattr(dependant.call, "__code__", None)
    return code is None or bool(code.co_flags & inspect.CO_VARKEYWORDS)


class _GuardedRoute:
    def __init__(
        self, dependant: Dependant, groups: list[Protection], views: list[Protection]
    ) -> None:
        assert dependant.call is not None
        self._groups, self._views = tuple(dict.fromkeys(groups)), tuple(dict.fromkeys(views))
        self.protections = self._groups + self._views
        self._view = dependant.call
        self._dependant = dependant
        self.below_protect = self._view
        """The view without its outermost decorator, if that is a `@protect`."""

    def wrapper(self) -> Callable[..., Any]:
        # Dependencies set their cookies on the response that FastAPI gives under this name.
        self._dependant.response_param_name = self._dependant.response_param_name or _RESPONSE
        if is_generator(self._view):
            call: Callable[[Arguments], Any] = self._call_generator
        else:
            call = self._call_async if is_awaited(self._view) else self._call_sync

        def wrapper(**values: Any) -> Any:
            return call(values)

        # Through `__wrapped__`, FastAPI sees whether the view is async or a generator.
        functools.update_wrapper(wrapper, self._view)
        setattr(wrapper, _GUARDED, self)
        return wrapper

    async def _call_async(self, values: Arguments) -> Any:
        exchange, given = _current_exchange(), self._take_response(values)
        try:
            selection = exchange.selection
            if not selection.all_late and selection.protections == self.protections:
                return await self.below_protect(**values)  # Every guard has run already.
            if self._groups and (pending := self._admit(exchange)):
                await arun(pending)
            return await self._view(**values)
        except Answer as answer:
            if exchange.request.scope["type"] == "websocket":
                raise
            return AnswerResponse(exchange, _with_cookies(answer, given))

    def _call_sync(self, values: Arguments) -> Any:
        exchange, given = _current_exchange(), self._take_response(values)
        try:
            if self._groups:
                admit_from_sync(exchange, functools.partial(self._admit, exchange))
            return self._view(**values)
        except Answer as answer:
            return AnswerResponse(exchange, _with_cookies(answer, given))

    def _call_generator(self, values: Arguments) -> Any:
        """FastAPI calls this on the loop and cannot wait, so the stream waits for the guards."""
        exchange, given = _current_exchange(), self._take_response(values)
        exchange.taken.update(self._views)

        async def decide() -> bool:
            try:
                await arun(self._admit_stream(exchange))
            except Answer as answer:
                _with_cookies(answer, given)  # The exchange sends it in the stream's place.
                return False
            return True

        exchange.is_routine = False
        decision = exchange.admitting = asyncio.ensure_future(decide())
        stream = _async_stream if is_async_generator(self._view) else _sync_stream
        return stream(decision, functools.partial(self._view, **values))

    def _admit(self, exchange: ASGIExchange) -> Pending:
        """The groups' late guards, unless a `@protect` further in will run them."""
        if exchange.selection.protections != self.protections:
            return self._admit_unforeseen(exchange)
        return None if self._views else exchange.admit_late()

    def _admit_unforeseen(self, exchange: ASGIExchange) -> Flow[None]:
        """The request was not expected on this route, as when that has only just been added."""
        for group in self._groups:
            if group not in exchange.selection.protections:
                yield from exchange.admit_view(group) or ()
        yield from exchange.admit_late() or ()

    def _admit_stream(self, exchange: ASGIExchange) -> Flow[None]:
        yield from self._admit(exchange) or ()
        for view in self._views:
            yield from exchange.admit_view(view) or ()

    def _take_response(self, values: Arguments) -> Response:
        name = self._dependant.response_param_name
        response: Response = values.pop(name) if name == _RESPONSE else values[name or ""]
        return response


def _current_exchange() -> ASGIExchange:
    exchange = routed_exchange(current.get())
    if exchange is None:  # The router is also part of an app without a kit.
        raise RuntimeError(NOT_INSTALLED)
    return exchange


def _with_cookies(answer: Answer, given: Response) -> Answer:
    """The dependencies have run again, and one may have replaced the client's ticket."""
    cookies = [(name, value) for name, value in given.raw_headers if name == b"set-cookie"]
    raw_headers(answer.response).extend(cookies)
    return answer


async def _async_stream(decision: asyncio.Future[bool], view: Any) -> AsyncIterator[Any]:
    if await decision:
        async with contextlib.aclosing(view()) as items:
            async for item in items:
                yield item


def _sync_stream(decision: asyncio.Future[bool], view: Any) -> Iterator[Any]:
    async def wait() -> bool:
        return await decision

    if anyio.from_thread.run(wait):
        yield from view()
