"""Shared with the core."""

from resilience_kit._extras import needs

__all__ = ["needs"]
