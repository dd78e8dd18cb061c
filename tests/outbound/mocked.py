"""A network in memory, for the guards on where a request may go. Nothing here opens a socket."""

import httpx

PUBLIC, OTHER_PUBLIC = "93.184.215.14", "2606:2800:21f::1"
PNG = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(50)


class Network:
    """Every name has `addresses`, and `handler` answers at all of them."""

    def __init__(self, handler=None, addresses=(PUBLIC,)):
        self.requests, self.looked_up = [], []
        self._handler = handler or (lambda request: httpx.Response(200, content=PNG))
        self.addresses = addresses
        self.options = {"resolver": self._resolve, "transport": httpx.MockTransport(self._handle)}

    def _resolve(self, host):
        self.looked_up.append(host)
        return self.addresses(host) if callable(self.addresses) else self.addresses

    def _handle(self, request):
        self.requests.append(request)
        return self._handler(request)


def failing(error):
    def handler(request):
        raise error

    return handler


def on_loopback(host):
    return ["127.0.0.1"]
