"""From what a user gives as `store=` to a store."""

from __future__ import annotations

from ._base import Store
from ._memory import MemoryStore


def open_store(source: object) -> Store:
    """Checks the setting; connects to nothing."""
    if isinstance(source, Store):
        return source
    if source == "memory://":
        return MemoryStore()
    raise ValueError("store must be 'memory://' or a Store")
