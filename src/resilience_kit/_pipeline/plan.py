"""Picks the guards that cover a request, and says on which side of the app's login each runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from resilience_kit._guards.base import Guard, rule_of
from resilience_kit._guards.binding import Binding
from resilience_kit._guards.rule import BoundRule, Phase, Rule
from resilience_kit._http.paths import PathIndex, spellings

from .protection import Protection

Guards = tuple[BoundRule, ...]

# Clients choose methods and paths, so what is remembered about them has to be bounded.
MOST_REMEMBERED = 2048
LONGEST_REMEMBERED = 256


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The guards that cover one request."""

    protections: tuple[Protection, ...] = ()
    """Those of the route's groups, outermost first, and then those of its view."""

    in_order: Guards = ()
    """All of them, in the order given. They run so where the login cannot be told apart."""

    early: Guards = ()
    early_with_preparations: Guards = ()
    """Those, and what the late guards must get ready before the login."""

    late: Guards = ()
    """The kit's and the groups'."""

    late_of_view: Mapping[Protection, Guards] = field(default_factory=dict)
    all_late: Guards = ()

    overrides: Mapping[Binding, Sequence[Binding]] = field(default_factory=dict)
    """For a guard, the guards nearer to the view that keep the same keys."""

    names_caller: Protection | None = None
    """The nearest to the view that has `caller=`."""


class SortedGuards(NamedTuple):
    """All of the guards in the order given, and those on each side of the app's login."""

    in_order: Guards
    early: Guards
    late: Guards


class GuardList:
    """The guards of a kit or of one `protect`, indexed by their paths."""

    def __init__(self, guards: Sequence[BoundRule]) -> None:
        self.guards = guards
        self._late = _late_positions([rule for rule, _ in guards])
        coverages = [rule.coverage for rule, _ in guards]
        self.reads_path = any(coverage.paths or coverage.exclude for coverage in coverages)
        self._everywhere = {at for at, coverage in enumerate(coverages) if not coverage.paths}
        self._index: PathIndex[int] = PathIndex()
        for position, coverage in enumerate(coverages):
            for pattern in coverage.paths.values():
                self._index.add(pattern, position)

    def covering(self, method: str, path: str) -> tuple[int, ...]:
        """The positions of the guards that cover a request."""
        found = set(self._everywhere)
        if len(found) < len(self.guards):
            for segments in spellings(path):
                found.update(self._index.find(segments))
        guards = self.guards
        return tuple([at for at in sorted(found) if guards[at].rule.coverage.admits(method, path)])

    def is_late(self, position: int) -> bool:
        return position in self._late

    def sorted_for(self, method: str, path: str) -> SortedGuards:
        """The guards that cover a request, for a list that is in no route's plan."""
        positions = self.covering(method, path)
        return SortedGuards(
            in_order=tuple(self.guards[at] for at in positions),
            early=tuple(self.guards[at] for at in positions if not self.is_late(at)),
            late=tuple(self.guards[at] for at in positions if self.is_late(at)),
        )


class Plan:
    """What covers the requests of one route: the kit's guards, its groups' and its view's."""

    def __init__(self, of_kit: GuardList, of_route: Mapping[Protection, GuardList]) -> None:
        self._protections = tuple(of_route)
        self._levels: dict[Protection | None, GuardList] = {None: of_kit}
        self._levels.update(of_route.items())
        self._reads_path = any(level.reads_path for level in self._levels.values())
        self._by_request: dict[object, Selection] = {}
        self._by_positions: dict[object, Selection] = {}

    def select(self, method: str, path: str) -> Selection:
        key = (method, path) if self._reads_path else method
        selection = self._by_request.get(key)
        if selection is None:
            positions = tuple([level.covering(method, path) for level in self._levels.values()])
            selection = self._by_positions.get(positions)
            if selection is None:
                selection = self._by_positions[positions] = self._arrange(positions)
            if len(self._by_request) >= MOST_REMEMBERED:
                self._by_request.clear()
            if len(method) + len(path) <= LONGEST_REMEMBERED:
                self._by_request[key] = selection
        return selection

    def _arrange(self, positions: Sequence[Sequence[int]]) -> Selection:
        in_order: list[BoundRule] = []
        early: list[BoundRule] = []
        late: list[BoundRule] = []
        late_of_view: dict[Protection, list[BoundRule]] = {}
        overrides: dict[Binding, list[Binding]] = {}
        for (protection, level), covering in zip(self._levels.items(), positions, strict=True):
            further_out = list(in_order)
            own_late = late
            if protection is not None and not protection.is_group:
                own_late = late_of_view[protection] = []
            for position in covering:
                guard = level.guards[position]
                if guard in in_order:  # One guard object runs once, at its outermost place.
                    continue
                in_order.append(guard)
                (own_late if level.is_late(position) else early).append(guard)
                for _, outer in further_out:
                    if outer.prefix == guard.binding.prefix:
                        overrides.setdefault(outer, []).append(guard.binding)
        all_late = tuple(guard for guard in in_order if guard not in early)
        first = [BoundRule(rule.before_guards, at) for rule, at in all_late if rule.before_guards]
        last = [BoundRule(rule.before_login, at) for rule, at in all_late if rule.before_login]
        return Selection(
            protections=self._protections,
            in_order=tuple(in_order),
            early=tuple(early),
            early_with_preparations=(*first, *early, *last),
            late=tuple(late),
            late_of_view={view: tuple(guards) for view, guards in late_of_view.items()},
            all_late=all_late,
            overrides=overrides,
            names_caller=next((p for p in reversed(self._protections) if p.names_caller), None),
        )


def checked_rules(guards: Sequence[Guard]) -> list[Rule]:
    """Refuse what could never work, or would answer a request before it is authenticated."""
    rules: list[Rule] = []
    for rule in map(rule_of, guards):
        rule.check_beside(rules)
        needs_caller = next((other for other in rules if other.phase is Phase.LATE), None)
        if rule.authenticates and needs_caller:
            raise ValueError(
                f"Put {rule.name} before {needs_caller.name}, which must know who is calling"
            )
        rules.append(rule)
    return rules


def _late_positions(rules: Sequence[Rule]) -> set[int]:
    """A guard with no phase of its own runs as late as the order given allows."""
    phases = [rule.phase for rule in rules]
    first_late = phases.index(Phase.LATE) if Phase.LATE in phases else len(phases)
    last_early = max((at for at, phase in enumerate(phases) if phase is Phase.EARLY), default=-1)
    start = min(first_late, last_early + 1)
    return {at for at in range(start, len(phases)) if phases[at] is not Phase.EARLY}
