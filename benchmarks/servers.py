"""The stacks under real servers, with wrk on loopback."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

from resilience_kit import Idempotency, Kit, RateLimit, Signature, keys, schemes
from resilience_kit.adapters.fastapi import install
from tests.support.processes import serve
from tests.support.store_servers import RedisServer

from . import stacks, workloads
from .overhead import WORKLOADS


def throughput():
    """Requests a second: one worker, 16 connections, best of three 3-second turns"""
    if not _has_wrk():
        return
    for title, (builders, workload) in WORKLOADS.items():
        with contextlib.ExitStack() as stack:
            servers = {name: stack.enter_context(_serve(build)) for name, build in builders.items()}
            turns = [{n: _load(s, workload, 3) for n, s in servers.items()} for _ in range(3)]
        figures = [f"{name} {max(turn[name] for turn in turns):,.0f}" for name in servers]
        print(f"  {title:14} {', '.join(figures)}", flush=True)


def idle():
    """CPU that a worker uses in 20 idle seconds after some writes, in ms"""
    if not _has_wrk():
        return
    with RedisServer() as redis, contextlib.ExitStack() as stack:
        servers = {
            "bare": stack.enter_context(_serve(stacks.fastapi_bare)),
            "kit": stack.enter_context(_serve(stacks.fastapi_kit)),
            "kit on Redis": stack.enter_context(_serve(on_redis, {"REDIS_URL": redis.url})),
        }
        for server in servers.values():
            _load(server, workloads.write, 1)
        time.sleep(1)
        before = {name: _cpu_ms(server) for name, server in servers.items()}
        time.sleep(20)
        print("  " + ", ".join(f"{n} {_cpu_ms(s) - before[n]:.0f}" for n, s in servers.items()))


def soak():
    """Resident MiB after each half minute of writes, with a TTL and a window of 10 seconds"""
    if not _has_wrk():
        return
    with _serve(short_lived) as server:
        for _ in range(10):
            # At a steady rate, since the number of live keys follows it.
            rate = _load(server, workloads.write, 30, pause_ms=10)
            resident = psutil.Process(server.popen.pid).memory_info().rss / 2**20
            print(f"  {resident:.1f} at {rate:,.0f} a second", flush=True)


def on_redis():
    return stacks.fastapi_kit(os.environ["REDIS_URL"])


def short_lived():
    app = stacks.fastapi_bare()
    limit = RateLimit("100000/10 seconds", key=keys.header("x-api-key"))
    signature = Signature(schemes.standard_webhooks(), workloads.SECRET)
    install(app, Kit(limit, signature, Idempotency(ttl=10)))
    return app


def _serve(build, env=None):
    app = f"{build.__module__}:{build.__name__}"
    if build in stacks.FLASK.values():
        return serve("gunicorn", f"{app}()", "--threads", "2", env=env)
    return serve("uvicorn", app, "--factory", env=env)


def _load(server, workload, seconds, pause_ms=0):
    with tempfile.NamedTemporaryFile() as file:
        for request in (_on_the_wire(workload()) for _ in range(1000)):
            file.write(b"%d\n%b" % (len(request), request))
        file.flush()
        script = Path(__file__).with_name("load.lua")
        command = ["wrk", "-t1", "-c16", f"-d{seconds}s", "--timeout", "20s", "-s", script]
        command += [server.url, "--", file.name, os.urandom(8).hex(), str(pause_ms)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    requests, microseconds, failed = map(int, output.rpartition("result")[2].split())
    if failed or not requests:
        raise RuntimeError(f"{failed} of {requests} requests failed:\n{server.output[-2000:]}")
    return requests / microseconds * 1e6


def _on_the_wire(call):
    headers = call.headers | ({"idempotency-key": "%KEY%"} if call.body else {})
    lines = [f"{call.method} {call.path} HTTP/1.1", *(f"{n}: {v}" for n, v in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode() + call.body


def _cpu_ms(server):
    return sum(psutil.Process(server.popen.pid).cpu_times()[:2]) * 1000


def _has_wrk():
    if not shutil.which("wrk"):
        print("  Not run: it needs wrk on PATH (apt install wrk, or brew install wrk).")
    return bool(shutil.which("wrk"))
