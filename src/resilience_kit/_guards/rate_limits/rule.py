"""An exact sliding-window rate limit."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from resilience_kit import keys
from resilience_kit._base import settings
from resilience_kit._base.clock import SLACK
from resilience_kit._base.flow import Flow, Pending
from resilience_kit._envelope.faults import (
    fault,
    fault_of,
    store_unavailable,
    whole_ms,
    whole_seconds,
)
from resilience_kit._guards.binding import Binding
from resilience_kit._guards.body_keys import ask_about_body
from resilience_kit._guards.incoming import Incoming
from resilience_kit._guards.quotas import Quota, give_all_back
from resilience_kit._guards.rule import Description, Identity, Phase, Rule
from resilience_kit._guards.visit import Visit
from resilience_kit._http.addresses import quota_group
from resilience_kit._http.coverage import Coverage
from resilience_kit._http.messages import Request
from resilience_kit.errors import AppError
from resilience_kit.events import Limited
from resilience_kit.stores import Store, StoreError, Window

from .count_if import CountedIf
from .missed_logins import MissedLoginCheck
from .rates import Windows, as_text, parse_rate
from .spelling import joined, name_of, spell, spell_value

T = TypeVar("T")

Key = Callable[[Request], object]


@dataclass(frozen=True, kw_only=True)
class LimitSettings:
    windows: Windows
    rate_function: Callable[[Request], Any] | None
    cost: int
    cost_function: Callable[[Request], Any] | None
    keys: tuple[Key, ...]
    key_is_tuple: bool
    label: str | None
    count_if: Callable[[int], bool] | None
    needs_body: bool
    on_store_error: str


class LimitRule(Rule):
    keeps_state = True

    def __init__(self, guard_class: type, coverage: Coverage, limit: LimitSettings) -> None:
        super().__init__(guard_class, coverage)
        self.settings = limit
        self.needs_route = keys.endpoint in limit.keys
        self._label = limit.label or "default"
        self._is_off = not (limit.windows or limit.rate_function)
        asks_user = limit.rate_function or limit.cost_function or limit.needs_body
        self.counts_by_caller = keys.caller in limit.keys and not self._is_off
        if keys.caller in limit.keys:
            self.phase = Phase.LATE
        elif all(map(_is_ours, limit.keys)) and not asks_user:
            self.phase = Phase.EARLY
        elif limit.count_if and limit.needs_body:
            self.phase = Phase.EARLY  # A lockout by account, which must see the login fail.
        elif limit.count_if and not self._is_off:
            self.before_login = MissedLoginCheck(self, limit.count_if)
        # The commonest limit has one of our own keys, which can be called without waiting.
        is_plain = len(limit.keys) == 1 and _is_ours(limit.keys[0]) and not asks_user
        self._plain_key = limit.keys[0] if is_plain and not self._is_off else None

    def admit(self, request: Incoming, binding: Binding, visit: Visit) -> Pending:
        if self._plain_key is None:
            return None if self._is_off else self._ask_and_take(request, binding, visit)
        whose = spell(self._plain_key(request), request)
        return self.take(binding, visit, whose, self.settings.windows, self.settings.cost)

    def take(
        self, binding: Binding, visit: Visit, whose: str, windows: Windows, cost: int
    ) -> Pending:
        """Take `cost` units from the quota of `whose`, or raise the 429."""
        connection = binding.connection
        key = connection.key(binding.prefix + whose)
        if visit.quotas and _has_taken(visit, binding, key):
            return None  # Another guard with the same label has counted this request.
        if connection.shared:
            return self._take_from_shared_store(binding, visit, whose, key, windows, cost)
        now = binding.now()
        try:
            usage = connection.hit(key, windows, cost, now)
        except StoreError as error:
            binding.store_failed("hit", error)
            return self._take_without_store(binding, visit, whose, windows, cost)
        return self._count(Quota(binding, key, windows, cost, now, usage), visit)

    def remaining(self, key: object) -> Flow[int]:
        binding, whose = self._binding_for("remaining"), self.spell_given(key)
        if self._is_off:
            return sys.maxsize
        try:
            quota = yield from self._look(binding, whose, cost=1)
        except StoreError as error:
            binding.store_failed("hit", error)
            if self.settings.on_store_error != "local":
                raise store_unavailable() from None
            quota = yield from self._look(binding.local(), whose, cost=1)
        return max(quota.left + quota.cost, 0)

    def reset(self, key: object) -> Flow[None]:
        binding, whose = self._binding_for("reset"), self.spell_given(key)
        if self._is_off:
            return
        counts_locally = self.settings.on_store_error == "local"
        for each in [binding.local(), binding] if counts_locally else [binding]:
            connection = each.connection
            try:
                yield connection.reset(connection.key(each.prefix + whose), self.settings.windows)
            except StoreError as error:
                each.store_failed("reset", error)
                raise store_unavailable() from None

    def spell_given(self, key: object) -> str:
        """The spelling of a key that a user names, as if the key functions had given it."""
        functions = self.settings.keys
        if not self.settings.key_is_tuple or (len(functions) == 1 and not isinstance(key, tuple)):
            key = (key,)
        elif not isinstance(key, tuple):  # A quota of its own, which only `hit` takes from.
            return spell_value(key)
        if len(key) != len(functions):
            raise ValueError(f"This limit has {len(functions)} keys, so give a tuple of as many")
        return joined(
            spell_value(_grouped(value) if function is keys.ip else value)
            for function, value in zip(functions, key, strict=True)
        )

    def revise_refusal(
        self, refusal: AppError, request: Incoming, binding: Binding
    ) -> Flow[AppError] | None:
        """A client that waits as long as it is told must not then be refused by this limit."""
        if fault_of(refusal) != "rate_limit_exceeded":
            return None
        if self._plain_key is None or self.phase is not Phase.EARLY:
            return None  # Whose quota it would be cannot be known yet.
        return self._longer_refusal(refusal, binding, spell(self._plain_key(request), request))

    def reads_body(self, request: Incoming) -> bool:
        return self.settings.needs_body and not self._is_off

    def identity(self, where: str) -> Identity:
        limit = self.settings
        if limit.label is not None:
            return Identity(f"limit label {limit.label}")
        windows = [tuple(window) for window in limit.windows]
        rate = name_of(limit.rate_function) if limit.rate_function else windows
        names = [name_of(key) for key in limit.keys]
        return Identity(f"limit {where} {self.coverage} {rate} {names}", is_shared=False)

    def callbacks(self) -> Iterable[object]:
        return [*self.settings.keys, self.settings.rate_function, self.settings.cost_function]

    def describe(self) -> Description:
        if self._is_off:
            return Description()
        refusals: list[int | str] = ["rate_limit_exceeded"]
        refusals += ["store_unavailable"] if self.settings.on_store_error == "deny" else []
        refusals += [400, 413] if self.settings.needs_body else []
        headers = ["X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"]
        return Description(refusals, response_headers=headers)

    def summary(self) -> str:
        limit = self.settings
        if self._is_off:
            return f"{self.name}(off)"
        rate = as_text(limit.windows)
        if limit.rate_function:
            rate = f"{name_of(limit.rate_function)}()"
        return f"{self.name}({rate} by {', '.join(map(name_of, limit.keys))})"

    def check_beside(self, earlier: Sequence[Rule]) -> None:
        super().check_beside(earlier)
        label, windows = self.settings.label, self.settings.windows
        for other in [rule.settings for rule in earlier if isinstance(rule, LimitRule)]:
            if label and other.label == label and other.windows != windows:
                raise ValueError(f"Limits labelled {label!r} share a quota: give one rate")

    def check_store(self, store: Store) -> None:
        if self.settings.count_if and not store.can_refund:
            raise ValueError(
                "count_if gives quota back, which a `limits` storage cannot do. Give this limit "
                "a store= of its own: memory, SQLite, Redis or PostgreSQL."
            )

    def _ask_and_take(self, request: Incoming, binding: Binding, visit: Visit) -> Flow[None]:
        """With the user's own functions, any of which may be async."""
        limit = self.settings
        if self.before_login:
            visit.taken.add(self)
        if limit.needs_body and request.raw_body is None:
            yield request.read_body()
        parts, spell_key = [], functools.partial(spell, request=request)
        for function in limit.keys:
            parts.append((yield from self._ask(function, request, spell_key)))
        windows, cost = limit.windows, limit.cost
        if limit.rate_function:
            windows = yield from self._ask(limit.rate_function, request, _checked_rate)
        if limit.cost_function:
            cost = yield from self._ask(limit.cost_function, request, _checked_cost)
        if windows and cost:
            yield from self.take(binding, visit, joined(parts), windows, cost) or ()

    def _ask(
        self, function: Callable[[Request], Any], request: Incoming, check: Callable[[Any], T]
    ) -> Flow[T]:
        """What the function gives, once `check` has turned it into what the limit needs."""
        if self.settings.needs_body and not _is_ours(function):
            checked: T = yield from ask_about_body(function, request, check)
            return checked
        return check((yield function(request)))

    def _take_from_shared_store(
        self, binding: Binding, visit: Visit, whose: str, key: str, windows: Windows, cost: int
    ) -> Flow[None]:
        now = binding.now()
        try:
            usage = yield binding.connection.hit(key, windows, cost, now)
        except StoreError as error:
            binding.store_failed("hit", error)
            pending = self._take_without_store(binding, visit, whose, windows, cost)
        else:
            pending = self._count(Quota(binding, key, windows, cost, now, usage), visit)
        yield from pending or ()

    def _take_without_store(
        self, binding: Binding, visit: Visit, whose: str, windows: Windows, cost: int
    ) -> Pending:
        if self.settings.on_store_error == "deny":
            raise store_unavailable() from None
        if self.settings.on_store_error == "local":
            return self.take(binding.local(), visit, whose, windows, cost)
        return None

    def _count(self, quota: Quota, visit: Visit) -> Pending:
        if quota.left < 0:
            return self._refuse(quota, visit)
        visit.quotas.append(quota)
        if self.settings.count_if:
            visit.watchers.append(CountedIf(self.settings.count_if, quota, visit.quotas))
        return None

    def _refuse(self, quota: Quota, visit: Visit) -> Flow[None]:
        yield from give_all_back(visit.quotas)
        quota.binding.emit(Limited(label=self._label, retry_after=quota.wait))
        raise self._refusal(quota)

    def _refusal(self, quota: Quota) -> AppError:
        return fault(
            "rate_limit_exceeded",
            details={"label": self._label, "retry_after_ms": whole_ms(quota.wait)},
            headers={
                "Retry-After": str(whole_seconds(quota.wait)),
                "X-RateLimit-Limit": str(quota.limit),
                "X-RateLimit-Remaining": str(max(quota.left + quota.cost, 0)),
                "X-RateLimit-Reset": str(math.ceil(quota.now + quota.wait - SLACK)),
            },
        )

    def _longer_refusal(self, refusal: AppError, binding: Binding, whose: str) -> Flow[AppError]:
        try:
            quota = yield from self._look(binding, whose, self.settings.cost)
        except StoreError as error:
            binding.store_failed("hit", error)
            return refusal
        is_longer = whole_ms(quota.wait) > refusal.details["retry_after_ms"]
        return self._refusal(quota) if quota.left < 0 and is_longer else refusal

    def _look(self, binding: Binding, whose: str, cost: int) -> Flow[Quota]:
        """What a request would find. With one more window that has no room, nothing is taken."""
        connection, windows, now = binding.connection, self.settings.windows, binding.now()
        key = connection.key(binding.prefix + whose)
        shut = Window(limit=0, period=windows[-1].period + 1)
        stamp, answers = yield connection.hit(key, (*windows, shut), cost, now)
        return Quota(binding, key, windows, cost, now, (stamp, answers[:-1]))

    def _binding_for(self, method: str) -> Binding:
        if self.settings.rate_function:
            raise TypeError(f"This limit's rate comes from a request, and {method}() has none")
        return self.binding_alone()


def _has_taken(visit: Visit, binding: Binding, key: str) -> bool:
    store = binding.connection.store
    same_key = (quota.binding for quota in visit.quotas if quota.key == key)
    return any(other.connection.store is store for other in same_key)


def _checked_rate(rate: str) -> Windows:
    return parse_rate(settings.text("A rate", rate))


def _checked_cost(cost: int) -> int:
    return settings.count("A cost", cost, least=0)


def _grouped(address: object) -> object:
    return quota_group(address) if isinstance(address, str) and address.count(":") > 1 else address


def _is_ours(key: object) -> bool:
    return getattr(key, "__module__", None) == keys.__name__
