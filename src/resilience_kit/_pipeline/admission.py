"""The way in: running the guards that cover one request.

An adapter that cannot tell when the app's login runs calls `admit_all`. One that can calls
`admit_early` before it, and after it `admit_late`, or `admit_view` from each `@protect`.

Each of these returns what is still pending, which the adapter must run. That raises an `Answer` if
a guard answers in the view's place.
"""

from __future__ import annotations

from collections.abc import Iterator

from resilience_kit._base.flow import Flow, Pending
from resilience_kit._guards.binding import Binding
from resilience_kit._guards.incoming import CallerFunction, Incoming, as_incoming
from resilience_kit._guards.rule import BoundRule, Phase, Rule
from resilience_kit._guards.visit import Replay, Visit
from resilience_kit._http.messages import Request
from resilience_kit.errors import AppError

from .answer import Answer
from .pipeline import Pipeline
from .plan import Guards, Selection, SortedGuards
from .protection import Protection

NO_REQUEST = as_incoming(Request("GET", "/"))
CANCELLED = "The request was cancelled before its view began"


class Admission(Visit):
    pipeline: Pipeline

    request: Incoming = NO_REQUEST
    """Set only when the request reaches the guards, since middleware may change it until then."""

    selection = Selection()

    has_ended = False
    """Whether the app has returned, so that no guard can run any more."""

    is_routine = True
    """False once anything has happened that the response may have to allow for, but a watcher."""

    deferred: Guards = ()
    """The late guards of the kit and the groups, while they are yet to run."""

    awaits_view = False
    """Whether late guards are waiting for the request to reach its `@protect`."""

    answer: Answer | None = None
    """A guard's, until the adapter has sent it. Whatever the app sends instead is dropped."""

    @property
    def id(self) -> str:
        raise NotImplementedError

    def has_met_guards(self) -> bool:
        return self.request is not NO_REQUEST

    def admit_all(self, request: Incoming, selection: Selection) -> Pending:
        self.request = request
        self.selection = selection
        return self.admit(selection.in_order, ())

    def admit_early(self, request: Incoming, selection: Selection) -> Pending:
        self.request = request
        self.selection = selection
        if selection.all_late:
            self.deferred, self.awaits_view, self.is_routine = selection.late, True, False
        if selection.names_caller and selection.names_caller.caller:
            request.use_caller_function(selection.names_caller.caller)
        return self.admit(selection.early_with_preparations, selection.all_late)

    def admit_late(self) -> Pending:
        guards, self.deferred = self.deferred, ()
        self.awaits_view = any(self.selection.late_of_view.values())
        return self.admit(guards, ()) if guards else None

    def admit_view(self, protection: Protection) -> Pending:
        """The view's late guards, after any others that have not run yet."""
        if self.has_ended:
            raise RuntimeError(CANCELLED)
        own = self.selection.late_of_view.get(protection)
        if own is None:
            return self.admit(self.meet_hidden(protection).in_order, ())
        guards, self.deferred, self.awaits_view = self.deferred + own, (), False
        return self.admit(guards, ()) if guards else None

    def record_caller(self, protection: Protection, caller: object) -> None:
        """The framework has worked out a protection's `caller=`."""
        selection = self.selection
        if selection.names_caller is protection or protection not in selection.protections:
            self.request.use_caller_function(CallerFunction(lambda request: caller))

    def is_overridden(self, binding: Binding) -> bool:
        nearer = self.selection.overrides.get(binding)
        return nearer is not None and any(other.enabled for other in nearer)

    def binding_of(self, rule: object) -> Binding | None:
        guard = self.pipeline.bound.get(rule) if isinstance(rule, Rule) else None
        return None if guard is None else guard.binding

    def holds_a_key(self) -> bool:
        """Whether a guard has taken a key, under which it means to save the response."""
        if not self.taken:
            return False
        guards = list(self.pipeline.bound.values())  # A copy, since another thread may add one.
        return any(rule.replays and binding.prefix in self.taken for rule, binding in guards)

    def withhold_bodies(self) -> None:
        """Give the app no request body, and the client no body of a response under 400.

        Anyone can send a preflight, and a handler that ignores the method would serve it.
        """
        raise NotImplementedError

    def report(self, error: Exception, meaning: AppError) -> None:
        """An exception is being answered as the error that it stands for."""
        raise NotImplementedError

    def meet_hidden(self, protection: Protection) -> SortedGuards:
        """The guards of a protection that the route did not show, as when a decorator hides it."""
        request = self.request
        self.is_routine = False
        if protection.caller:
            request.use_caller_function(protection.caller)
        return self.pipeline.guards_of(protection).sorted_for(request.method, request.path)

    def admit(self, guards: Guards, later: Guards) -> Pending:
        """Run `guards`. The body is also read now if a guard that runs `later` will need it."""
        request = self.request
        if request.method == "OPTIONS" and request.is_preflight():
            if any(rule.authenticates or rule.may_authenticate for rule, _ in guards + later):
                self.is_routine = False
                self.withhold_bodies()
            return None
        remaining = iter(guards)
        if request.caller_function and request.caller_function.is_async:
            return self._wait_and_admit(None, remaining, later)
        try:
            for rule, binding in remaining:
                if binding.enabled:
                    request.coverage = rule.coverage
                    if pending := rule.admit(request, binding, self):
                        return self._wait_and_admit(pending, remaining, later)
        except Exception as error:
            return self._stop(error, (*remaining, *later))
        if request.was_anonymous or (later and self._needs_body_for(later)):
            return self._wait_and_admit(None, remaining, later)
        return None

    def _wait_and_admit(
        self, pending: Pending, remaining: Iterator[BoundRule], later: Guards
    ) -> Flow[None]:
        """The rest of `admit`, from the first thing that has to be waited for."""
        request = self.request
        self.ran = False
        try:
            yield from pending or ()
            for rule, binding in remaining:
                if binding.enabled:
                    request.coverage = rule.coverage
                    if request.caller_function and rule.phase is not Phase.EARLY:
                        yield from request.await_caller()
                    if pending := rule.admit(request, binding, self):
                        yield from pending
            if later and self._needs_body_for(later):
                yield request.read_body()
        except Exception as error:
            yield from self._stop(error, (*remaining, *later))
        self.ran = True
        if request.was_anonymous:
            self.pipeline.late_login.watch(request, self)

    def _needs_body_for(self, guards: Guards) -> bool:
        request = self.request
        if request.raw_body is None:
            for rule, binding in guards:
                if binding.enabled and rule.reads_body(request):
                    return True
        return False

    def _stop(self, error: Exception, not_run: Guards) -> Flow[None]:
        """Raise the `Answer` that an exception from a guard stands for, or else the exception."""
        self.ran = self.awaits_view = self.is_routine = False
        if isinstance(error, Replay):
            self.answer = Answer(error.response)
            raise self.answer from None
        exceptions = self.pipeline.exceptions
        error = exceptions.ungrouped(error)
        is_expected = exceptions.class_for(error) not in (None, Exception)
        refusal = exceptions.translate(error) if is_expected else None
        if refusal is None:
            raise error
        self.report(error, refusal)
        for rule, binding in not_run:
            revising = binding.enabled and rule.revise_refusal(refusal, self.request, binding)
            if revising:
                refusal = yield from revising
        self.answer = Answer(self.pipeline.render(refusal, self.id), refusal)
        raise self.answer from None
