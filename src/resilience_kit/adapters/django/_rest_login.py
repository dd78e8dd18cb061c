"""Runs late guards after REST framework's login, which happens inside the view.

Only then is a token's user known, and a revoked token must get no replay. REST framework has no
hook there that a view cannot replace, so `initial` is wrapped, once a project has a late guard.

A view may also hand the request to one of REST framework's after the late guards have run. A replay
would skip that login, so the response is then not saved.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Iterable
from typing import Any
from weakref import WeakSet

from ._exchange import DjangoExchange, current_exchange

_LOGIN_METHODS = ("initial", "perform_authentication", "check_permissions")

_LOGIN_CAME_TOO_LATE = (
    "{view}'s login ran after an idempotency key had been claimed, because another view called it. "
    "A replay would skip that login, so repeats get idempotency_response_unavailable. Put "
    "@protect(Idempotency()) on {view}, and take Idempotency off the view that calls it. If the "
    "kit has one, add the path to its exclude=."
)

_wrapped: WeakSet[type] = WeakSet()


def watch_logins() -> type | None:
    """From now on, exchanges hear of each login. Returns `APIView`, if the project uses it."""
    return _watched_base() if "rest_framework" in sys.modules else None


def watch_login_of(cls: type | None) -> bool:
    """Like `watch_logins`. True if `cls` is a view class that has a login of REST framework's."""
    base = watch_logins()
    if base is None or cls is None or not issubclass(cls, base):
        return False
    _wrap_initial(cls)
    return True


@functools.cache
def _watched_base() -> type:
    """Any view may hand the request to any other, so each class is wrapped as it is used."""
    from rest_framework.views import APIView

    usual = APIView.initialize_request

    @functools.wraps(usual)
    def initialize_request(view: Any, *args: Any, **kwargs: Any) -> Any:
        _wrap_initial(type(view))
        return usual(view, *args, **kwargs)

    APIView.initialize_request = initialize_request
    base: type = APIView
    return base


def _wrap_initial(cls: Any) -> None:
    if cls in _wrapped:
        return
    own = vars(cls).get("initial")

    def initial(view: Any, *args: Any, **kwargs: Any) -> Any:
        usual = own.__get__(view) if own else super(cls, view).initial
        result = usual(*args, **kwargs)
        # In a subclass's `initial`, further checks may follow this call.
        if type(view) is cls and (exchange := current_exchange()):
            _logged_in(exchange, view)
        return result

    vars(initial)["own"] = own  # What the class itself had, if anything, for `_checks_of`.
    cls.initial = initial
    _wrapped.add(cls)


def _logged_in(exchange: DjangoExchange, view: Any) -> None:
    """REST framework has authenticated the request, and checked its permissions."""
    if not exchange.holds_a_key():
        exchange.logins_before_key += (view,)
    elif _checks_more(view, exchange.logins_before_key):
        exchange.may_be_replayed = False
        exchange.pipeline.warnings.once(_LOGIN_CAME_TOO_LATE.format(view=type(view).__name__))
    if exchange.after_login is not None:
        exchange.run_guards(exchange.admit_after_login)


def _checks_more(view: Any, earlier_views: Iterable[Any]) -> bool:
    passed = [check for earlier in earlier_views for check in _checks_of(earlier)]
    return any(check not in passed for check in _checks_of(view))


def _checks_of(view: Any) -> list[object]:
    """The classes and methods of the app's choosing by which a view's login may refuse."""
    from rest_framework.permissions import AllowAny
    from rest_framework.views import APIView

    checks = [type(each) for each in (*view.get_authenticators(), *view.get_permissions())]
    checks += view.permission_classes  # The instances of every `A | B` have the same type.
    for cls in type(view).__mro__:
        if cls is not APIView:
            methods: list[Any] = [vars(cls).get(name) for name in _LOGIN_METHODS]
            checks += [getattr(method, "own", method) for method in methods]
    return [check for check in checks if check not in (AllowAny, None)]
