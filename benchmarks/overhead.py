"""What each stack adds to a request, in process."""

from tests.support.store_servers import RedisServer, Relay

from . import stacks, workloads
from .drivers import best_of, microseconds

WORKLOADS = {
    "FastAPI read": (stacks.FASTAPI, workloads.read),
    "FastAPI write": (stacks.FASTAPI, workloads.write),
    "Flask read": (stacks.FLASK, workloads.read),
}


def in_memory():
    """Microseconds added to the bare app, on memory stores"""
    _compare(None, calls=2000)


def on_redis():
    """Microseconds added to the bare app, and round trips for each request, on Redis"""
    with RedisServer() as server:
        _compare(server.url, calls=400)
        with Relay(server.port) as relay:
            for title, (builders, workload) in WORKLOADS.items():
                counts = [
                    f"{name} {_round_trips(build, workload, relay):g}"
                    for name, build in builders.items()
                    if name != "bare"
                ]
                print(f"  {title:14} round trips: {', '.join(counts)}")


def _compare(redis, calls):
    for title, (builders, workload) in WORKLOADS.items():
        contenders = {name: (build(redis), workload) for name, build in builders.items()}
        best = best_of(contenders, calls=calls)
        bare = best.pop("bare")
        added = {name: time - bare for name, time in best.items()}
        ratio = added["kit"] / min(time for name, time in added.items() if name != "kit")
        figures = ", ".join(f"{name} +{time:.1f}" for name, time in added.items())
        print(f"  {title:14} bare {bare:.1f}, {figures}; kit / best peer {ratio:.2f}", flush=True)


def _round_trips(build, workload, relay, calls=100):
    app = build(f"redis://127.0.0.1:{relay.port}")
    microseconds(app, [workload()])  # Connects, and loads the scripts.
    before = relay.round_trips
    microseconds(app, [workload() for _ in range(calls)])
    return (relay.round_trips - before) / calls
