"""For testing apps that use the kit: no server, no shared store and no real sleeping."""

from ._clock import FakeClock
from ._requests import Signed, assert_error, sign, use_request_id
from ._sandbox import Sandbox
from ._store_contract import StoreContract

__all__ = [
    "FakeClock",
    "Sandbox",
    "Signed",
    "StoreContract",
    "assert_error",
    "sign",
    "use_request_id",
]
