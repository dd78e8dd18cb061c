"""What `protect(...)` gives: a decorator for a view function, a view class or a method."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from asgiref.sync import iscoroutinefunction
from django.views import View

from resilience_kit._base.flow import is_async
from resilience_kit._pipeline.protect import Protect
from resilience_kit._pipeline.protection import Protection

from ._exchange import DjangoExchange, current_exchange, is_served
from ._rest_login import watch_login_of, watch_logins
from ._routes import class_of
from ._startup import HOW_TO_INSTALL

Guarded = TypeVar("Guarded", bound=Callable[..., Any])


class DjangoProtect(Protect):
    # `method_decorator` decorates a stand-in once, and then the method afresh for each request.
    _shared: Protection | None = None

    def __call__(self, target: Guarded, /) -> Guarded:
        if inspect.isclass(target) and issubclass(target, View):
            return cast(Guarded, self._protect_class(target))
        own = self._protect_view(target)
        protection = self._shared or own
        if target.__module__ == "django.utils.decorators":
            self._shared = protection
        is_dispatch = getattr(target, "__name__", None) == "dispatch"

        def sync_wrapper(*args: Any, **kwargs: Any) -> Any:
            if exchange := _exchange_to_guard(protection, args):
                cls = _dispatching_class(target, args) if is_dispatch else class_of(target)
                # In a class with async methods, `dispatch` is a plain function on the event loop.
                if is_dispatch and getattr(cls, "view_is_async", False):
                    return async_wrapper(*args, **kwargs)
                if watch_login_of(cls) and exchange.after_login is None:
                    view = functools.partial(target, *args, **kwargs)
                    return _call_with_its_login(exchange, protection, view)
                exchange.run_guards(exchange.admit_protection, protection)
            return target(*args, **kwargs)

        async def async_wrapper(*args: Any, **kwargs: Any) -> Any:
            if exchange := _exchange_to_guard(protection, args):
                watch_logins()  # The view may call one of REST framework's.
                guards = exchange.selection.late_of_view.get(protection)
                if guards is None:
                    guards = tuple(exchange.pipeline.guards_of(protection).guards)
                await exchange.arun_guards(
                    exchange.deferred + guards, exchange.admit_protection, protection
                )
            return await cast(Any, target)(*args, **kwargs)

        wrapper = async_wrapper if iscoroutinefunction(target) or is_async(target) else sync_wrapper
        protection.mark_view(target, wrapper)
        return cast(Guarded, wrapper)

    def _protect_class(self, cls: Any) -> Any:
        own = vars(cls).get("dispatch")

        @functools.wraps(cls.dispatch)
        def dispatch(view: Any, /, *args: Any, **kwargs: Any) -> Any:
            # In a subclass, other bases may come between this class and its own.
            usual = own.__get__(view) if own else cast(Any, super(cls, view)).dispatch
            return usual(*args, **kwargs)

        dispatch.__module__, dispatch.__qualname__ = cls.__module__, f"{cls.__qualname__}.dispatch"
        cls.dispatch = self(dispatch)
        return cls


def _exchange_to_guard(protection: Protection, args: tuple[Any, ...]) -> DjangoExchange | None:
    """None if there are no guards to run."""
    exchange = current_exchange()
    if exchange is None or not exchange.has_met_guards():
        # The request follows `self` in a method. It has no match if a test calls the view itself.
        if exchange or any(getattr(arg, "resolver_match", None) for arg in args[:2]):
            raise RuntimeError(f"This view has @protect, but no guards have run. {HOW_TO_INSTALL}")
        return None
    if exchange.selection.late_of_view.get(protection) == ():
        return None  # All of them are early, and have run.
    return exchange


def _dispatching_class(dispatch: Any, args: tuple[Any, ...]) -> type | None:
    """`method_decorator` does not pass `self`, but gives a `partial` of the bound method."""
    if args and isinstance(args[0], View):
        return type(args[0])
    method = inspect.unwrap(dispatch, stop=lambda each: isinstance(each, functools.partial))
    view = getattr(getattr(method, "func", None), "__self__", None)
    return type(view) if isinstance(view, View) else None


def _call_with_its_login(
    exchange: DjangoExchange, protection: Protection, view: Callable[[], Any]
) -> Any:
    """Another view has called one of REST framework's, so the route did not foretell its login."""
    exchange.after_login = ()
    try:
        exchange.run_guards(exchange.admit_protection, protection)
        response = view()
        if exchange.after_login and is_served(response):  # A cache is no way past the guards.
            exchange.run_guards(exchange.admit_without_login)
        return response
    finally:
        exchange.after_login = None
