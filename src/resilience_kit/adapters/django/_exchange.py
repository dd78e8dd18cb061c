"""A request's state in a Django project."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from asgiref.sync import sync_to_async

from resilience_kit._base.flow import Pending, arun
from resilience_kit._base.request_id import current
from resilience_kit._guards.binding import Binding
from resilience_kit._pipeline.admission import CANCELLED
from resilience_kit._pipeline.answer import Answer
from resilience_kit._pipeline.environ_request import environ_key
from resilience_kit._pipeline.exchange import KEY, Exchange
from resilience_kit._pipeline.pipeline import Pipeline
from resilience_kit._pipeline.plan import Guards, Selection
from resilience_kit._pipeline.protection import Protection

from . import _reporting as reporting
from ._request import DjangoRequest
from ._routes import protections_for
from ._threads import needs_the_thread, run_in_this_thread


class Answered(BaseException):
    """Carries control from a guard that has answered to `GuardMiddleware`.

    It is no `Exception`, since Django would make a 500 of that, and a catch-all in a decorator, a
    `process_exception` or REST framework's handler would take it for a crash.
    """


class DjangoExchange(Exchange):
    request: DjangoRequest

    was_opened_async = False

    withholds = False
    """Whether it is a preflight, which gets no body from a view that needs authentication."""

    has_entered = has_met_route = False
    """Whether it has reached `GuardMiddleware`, and then its `process_view`."""

    is_in_view = False
    """For a transaction: whether it has passed that hook, and the view is yet to answer."""

    after_login: Guards | None = None
    """While REST framework is yet to log the user in: the guards of `@protect` that wait for it."""

    logins_before_key: tuple[object, ...] = ()
    """The views of REST framework whose login a repeat must also pass, to get its replay."""

    uncaught: BaseException | None = None
    """What Django has announced with `got_request_exception`."""

    is_not_found = False
    """Whether the view has raised `Http404`, and left it to Django."""

    _have_run: Guards = ()

    def __init__(self, pipeline: Pipeline, native: Any) -> None:
        self.native = native
        self.state = state = getattr(native, "scope", native.META)
        sent_id = native.META.get(environ_key(pipeline.ids.raw_header))
        sent_id = sent_id and sent_id.encode("latin-1", "replace")
        Exchange.__init__(self, pipeline, sent_id, state.get(KEY))
        state[KEY] = self
        native._resilience_kit_id = self.id  # Django logs most responses after all middleware.

    @property
    def is_held(self) -> bool:
        """Whether a transaction is waiting to see what the middleware make of the response."""
        return self.gate is not None and self.gate.is_shut

    def arrived(self) -> DjangoRequest:
        return DjangoRequest(self.native, self.pipeline.request_settings)

    def withhold_bodies(self) -> None:
        self.request.hand_over(b"")
        self.withholds = True

    def log_once(self, error: BaseException, log: logging.Logger = reporting.logger) -> None:
        """Where Django logs its own crashes, and for the error trackers that listen to it."""
        if error is not self._logged:
            reporting.send_signal(self.native, error)
        super().log_once(error, reporting.about_request(log, self.native, error))

    def stamped(self, response: Any) -> Any:
        if self.parent is None:
            # Django's own way checks each name and value, which costs as much as a rate limit.
            stored = response.headers._store
            for name, value in self.stamps_as_text().items():
                stored[name] = name, value
        return response

    def admit_before_login(self, selection: Selection, guards: Guards) -> Pending:
        """Like `admit_early`, but in two parts: before Django has found the view, and after."""
        self.selection, self._have_run = selection, self._have_run + guards
        if selection.all_late:
            self.deferred, self.awaits_view = selection.late, True
        if selection.names_caller and selection.names_caller.caller:
            self.request.use_caller_function(selection.names_caller.caller)
        return self.admit(guards, selection.all_late)

    def not_yet_run(self, selection: Selection) -> Guards:
        early, have_run = selection.early_with_preparations, self._have_run
        return tuple([guard for guard in early if guard not in have_run]) if have_run else early

    def is_overridden(self, binding: Binding) -> bool:
        """Not by a guard behind `super()`, which does not cover the work before that call."""
        request = self.request
        if not super().is_overridden(binding) or (match := request.resolved()) is None:
            return False
        plan = self.pipeline.plan(protections_for(match.func, request.method, via_super=False))
        nearer = plan.select(request.method, request.path).overrides.get(binding, ())
        return any(other.enabled for other in nearer)

    def admit_protection(self, protection: Protection) -> Pending:
        """Like `admit_view`, but if a login is yet to come, the late guards wait for it."""
        if self.after_login is None:
            return self.admit_view(protection)
        early: Guards = ()
        late = self.selection.late_of_view.get(protection)
        if late is None:  # The route did not show it, so its early guards have not run either.
            hidden = self.meet_hidden(protection)
            early, late = hidden.early, hidden.late
        self.after_login += late
        return self.admit(early, late) if early else None

    def admit_after_login(self) -> Pending:
        guards = self._take_waiting_guards()
        return self.admit(guards, ()) if guards else None

    def admit_without_login(self) -> Pending:
        """A view may answer although its login has failed or never ran. That earns no replay."""
        guards = tuple(guard for guard in self._take_waiting_guards() if not guard.rule.replays)
        return self.admit(guards, ()) if guards else None

    def _take_waiting_guards(self) -> Guards:
        if self.has_ended:  # The view's thread goes on, but no guard can run any more.
            raise RuntimeError(CANCELLED)
        guards = self.deferred
        if self.after_login:
            guards, self.awaits_view = guards + self.after_login, False
        else:
            self.awaits_view = any(self.selection.late_of_view.values())
        self.deferred, self.after_login = (), None
        return guards

    def run_guards(self, admit: Callable[..., Pending], *args: Any) -> None:
        """Call `admit(*args)`, and wait for whatever it leaves pending."""
        try:
            if pending := admit(*args):
                run_in_this_thread(pending)
        except Answer:
            raise Answered from None

    async def arun_guards(self, guards: Guards, admit: Callable[..., Pending], *args: Any) -> None:
        """`run_guards`, from a coroutine. `guards` includes all that `admit` may run."""
        if needs_the_thread(guards):
            return await sync_to_async(self.run_guards)(admit, *args)
        try:
            if pending := admit(*args):
                await arun(pending)
        except Answer:
            raise Answered from None


def is_served(response: Any) -> bool:
    """Whether the client gets what it asked for."""
    return bool(response.status_code < 300 or response.status_code == 304)


def current_exchange() -> DjangoExchange | None:
    exchange = current.get()
    return exchange if isinstance(exchange, DjangoExchange) else None
