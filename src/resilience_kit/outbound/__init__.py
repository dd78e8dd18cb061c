"""The calling side. Put a `Policy` on a client with `adapters.httpx`, `.httpx2` or `.requests`."""

from ._parse import parse_error

__all__ = ["parse_error"]
