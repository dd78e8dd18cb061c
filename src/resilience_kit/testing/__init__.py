"""For testing apps that use the kit: no server, no shared store and no real sleeping."""

from ._clock import FakeClock

__all__ = ["FakeClock"]
