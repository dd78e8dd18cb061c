"""The inner middleware, which runs the guards and shows them the view's response."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from resilience_kit._base.flow import Flow, arun, run
from resilience_kit._base.request_id import current
from resilience_kit._http.headers import RawHeaders, to_raw
from resilience_kit._http.messages import Response
from resilience_kit._pipeline import streamed
from resilience_kit._pipeline.plan import Selection
from resilience_kit._pipeline.protection import Protection

from . import _errors as errors
from ._exchange import Answered, DjangoExchange, current_exchange, is_served
from ._kit_middleware import KitMiddleware
from ._layer import Layer, through_the_gate
from ._rest_login import watch_login_of
from ._routes import class_of
from ._threads import InRequestThread
from ._transaction import work_of

_UPLOAD = "multipart/form-data"


class GuardMiddleware(Layer):
    """Last in `MIDDLEWARE`. It runs the guards, which so see the user and uncompressed bodies."""

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        super().__init__(get_response)
        self._with_new_exchange = KitMiddleware(self)
        if self._is_async:  # Or Django would call the hook in a thread.
            vars(self)["process_view"] = self._process_view_async

    def __call__(self, request: Any) -> Any:
        exchange = current.get()
        if type(exchange) is not DjangoExchange:  # Middleware has made a context of its own.
            return self._with_new_exchange(request)
        if exchange.has_entered:
            return (arun if self._is_async else run)(self._once_more(exchange, request))
        exchange.native, exchange.has_entered = request, True
        if self._is_async:
            serving = self._guard_async(exchange)
            if exchange.was_opened_async:
                return serving
            return self._outlasting_the_client(request, serving)
        if not self._project.is_ready:
            self._project.get_ready(request)
        try:
            if self._pipeline.kit_rules or request.content_type == _UPLOAD:
                selection = self._before_routing(exchange)
                exchange.run_guards(exchange.admit_before_login, selection, selection.early)
            response = self._get_response(request)
        except (Answered, BaseExceptionGroup):
            if exchange.answer is None:
                raise
            response = None
        if _needs_care(exchange, response):
            return run(self._finish(exchange, response))
        return response

    def process_view(self, request: Any, view: Any, args: Any, kwargs: Any) -> None:
        """Django calls this after the CSRF check, and just before the view."""
        exchange: Any = current.get()
        selection = self._for_view(exchange, view)
        exchange.run_guards(exchange.admit_before_login, selection, exchange.not_yet_run(selection))
        if selection.all_late:
            run(self._admit_late(exchange, view))
        exchange.is_in_view = True

    def process_exception(self, request: Any, exception: Exception) -> None:
        """Django tells this first, whoever goes on to answer the exception."""
        if exchange := current_exchange():
            exchange.error, exchange.is_in_view = exception, False
            if exchange.watchers and not exchange.gate and errors.failed_after_the_view(exception):
                exchange.begin(200, ())  # The view's work may well have been kept.
                exchange.status, exchange.in_doubt = 500, True

    async def _guard_async(self, exchange: DjangoExchange) -> Any:
        request = exchange.native
        if not self._project.is_ready:
            await InRequestThread(self._project.get_ready, request).arun()
        try:
            if self._pipeline.kit_rules or request.content_type == _UPLOAD:
                selection = self._before_routing(exchange)
                early = selection.early
                await exchange.arun_guards(early, exchange.admit_before_login, selection, early)
            response = await self._get_response(request)
        except (Answered, BaseExceptionGroup):
            if exchange.answer is None:
                raise
            response = None
        if _needs_care(exchange, response):
            return await arun(self._finish(exchange, response))
        return response

    async def _process_view_async(self, request: Any, view: Any, args: Any, kwargs: Any) -> None:
        exchange: Any = current.get()
        selection = self._for_view(exchange, view)
        early = exchange.not_yet_run(selection)
        await exchange.arun_guards(early, exchange.admit_before_login, selection, early)
        if selection.all_late:
            await arun(self._admit_late(exchange, view))
        exchange.is_in_view = True

    def _once_more(self, first: DjangoExchange, request: Any) -> Flow[Any]:
        """Middleware sends the request inwards again, so the first attempt ends as it stands."""
        if first.gate and first.is_held:
            yield from first.gate.decide(first, first.status or 500, can_wait=False)
            yield from first.conclude() or ()
        return (yield self._with_new_exchange(request))

    def _before_routing(self, exchange: DjangoExchange) -> Selection:
        """The kit's guards. An upload's view has its guards run too, before CSRF consumes it."""
        request = exchange.request = exchange.arrived()
        plan = self._pipeline.kit_plan
        if exchange.native.content_type == _UPLOAD and (match := request.resolved()):
            plan = self._project.plan_for(match.func, request.method)
        return plan.select(request.method, request.path)

    def _for_view(self, exchange: DjangoExchange, view: object) -> Selection:
        if not exchange.has_met_guards():
            exchange.request = exchange.arrived()
        request, exchange.has_met_route = exchange.request, True
        return self._project.plan_for(view, request.method).select(request.method, request.path)

    def _admit_late(self, exchange: DjangoExchange, view: object) -> Flow[None]:
        if work := work_of(exchange):
            yield work.step(work.before_view, view)
        if watch_login_of(class_of(view)):
            exchange.after_login = ()
        else:
            yield self._run_deferred(exchange)

    def _run_deferred(self, exchange: DjangoExchange) -> Any:
        """For a flow to yield."""
        if self._is_async:
            return exchange.arun_guards(exchange.deferred, exchange.admit_late)
        return exchange.run_guards(exchange.admit_late)

    def _admit_what_is_left(self, exchange: DjangoExchange, has_no_route: bool) -> Flow[None]:
        """A cache can answer before the view or its login. That is no way past the guards."""
        if exchange.after_login is not None:
            yield InRequestThread(exchange.run_guards, exchange.admit_without_login)
            return
        waiting: list[Protection] = []
        native = exchange.native
        was_cached = native.resolver_match is None and native.method in ("GET", "HEAD")
        if was_cached and not has_no_route and (match := exchange.arrived().resolved()):
            selection = self._for_view(exchange, match.func)
            if selection.protections:
                early, waiting = exchange.not_yet_run(selection), list(selection.late_of_view)
                yield InRequestThread(
                    exchange.run_guards, exchange.admit_before_login, selection, early
                )
        if exchange.deferred:
            yield self._run_deferred(exchange)
        for protection in waiting:
            yield InRequestThread(exchange.run_guards, exchange.admit_view, protection)

    def _finish(self, exchange: DjangoExchange, response: Any) -> Flow[Any]:
        exchange.is_in_view = False
        if exchange.answer is None:
            status = response.status_code
            has_no_route = status == 404 and exchange.native.resolver_match is None
            if is_served(response) or has_no_route:
                with suppress(Answered):
                    yield from self._admit_what_is_left(exchange, has_no_route)
        if exchange.answer is not None:
            response = yield InRequestThread(errors.response_for, exchange, exchange.answer)
        elif status >= 400:
            if has_no_route or exchange.is_not_found or errors.is_djangos_page(response):
                response = yield InRequestThread(errors.enveloped, exchange, response)
        elif exchange.withholds:
            response = errors.in_place_of(response, Response(status))
        if exchange.watchers:
            has_seen_enough = _show(exchange, response)
            if (work := work_of(exchange)) and work.is_nested:
                response = yield from through_the_gate(exchange, response)
            if has_seen_enough and (exchange.crashed or not exchange.is_held):
                yield from exchange.conclude() or ()
        return response


def _needs_care(exchange: DjangoExchange, response: Any) -> object:
    """Without a route, middleware further in has answered, such as the cache of the whole site."""
    if exchange.answer is not None or response.status_code >= 400 or not exchange.has_met_route:
        return True
    return exchange.watchers or exchange.awaits_view or exchange.withholds


def _show(exchange: DjangoExchange, response: Any) -> bool:
    """Show the view's response to the watchers. True if they need no more of it."""
    if exchange.in_doubt or exchange.begin(response.status_code, _headers_to_save(response)):
        return True
    if not response.streaming:
        return exchange.record(response.content, last=True)
    if exchange.is_held:
        return True  # A transaction commits before a stream's first byte, and so cannot save it.
    response.streaming_content = streamed.recorded(exchange, response.streaming_content)
    return False


def _headers_to_save(response: Any) -> RawHeaders:
    headers = to_raw(response.items())
    if getattr(response, "xframe_options_exempt", False):
        headers.append((errors.MAY_BE_FRAMED.encode(), b"true"))
    return headers
