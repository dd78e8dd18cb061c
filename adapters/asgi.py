"""Any ASGI app. For Starlette and FastAPI, their own adapters see more."""

from __future__ import annotations

from resilience_kit import Kit
from resilience_kit._kit import checked_kit

from ._asgi_layer import ASGILayer
from ._asgi_request import App

__all__ = ["ASGIMiddleware"]


class ASGIMiddleware(ASGILayer):
    """`app` behind the kit. `request.native` is the ASGI scope."""

    def __init__(self, app: App, kit: Kit) -> None:
        checked_kit(app, kit)._require(routes=False, event_loop=True)
        super().__init__(app, kit)
