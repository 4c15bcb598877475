"""Prometheus metrics. They are read off the runners at each scrape, so a service without one pays nothing."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from streamopt.errors import InputError, missing_extra
from streamopt.live.retuner.monitor import KINDS
from streamopt.live.service.runner import LoopRunner
from streamopt.live.service.workers import Workers

log = logging.getLogger(__name__)

BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)

Reading = Callable[[LoopRunner], float | None]

# A name that ends in _total is a counter, and any other a gauge.
PER_LOOP: dict[str, tuple[str, Reading]] = {
    "samples_received_total": ("Samples that were read and found to be new.", lambda s: s.parser.count("samples")),
    "samples_handled_total": ("Samples that were acted on.", lambda s: s.counts["handled"]),
    "samples_refused_total": ("Inputs that did not fit a queue.", lambda s: s.queue.refused),
    "messages_rejected_total": ("Messages and samples that were unusable.", lambda s: s.parser.count("rejected")),
    "models_total": ("Models that were accepted.", lambda s: s.counts["model_accepted"]),
    "gains_sent_total": ("Changes of gains that were released, rollbacks included.", lambda s: s.counts["sent"]),
    "rollbacks_total": ("Retreats to earlier or gentler gains.", lambda s: s.counts["rollback"]),
    "failures_total": ("Errors after which the loop was restarted.", lambda s: s.counts["failures"]),
    "backlog": ("Inputs that are waiting.", lambda s: len(s.queue) if s.session else 0),
    "data_age_seconds": ("Time since the last sample.", lambda s: session.age if (session := s.session) else None),
    "broker_connected": ("1 while the broker is reached.", lambda s: s.claim.connected),
}


class _Collector:
    """Runs on the server's threads, so it reads single values and walks nothing that the loops change."""

    def __init__(self, runners: list[LoopRunner], workers: Workers) -> None:
        self._runners, self._workers = runners, workers

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        for name, (meaning, read) in PER_LOOP.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"streamopt_{name}", meaning, labels=["loop"])
            for runner in self._runners:
                if (value := read(runner)) is not None:
                    family.add_metric([runner.loop.name], value)
            yield family
        states = GaugeMetricFamily("streamopt_state", "1 for the state that a loop is in.", labels=["loop", "state"])
        for runner in self._runners:
            states.add_metric([runner.loop.name, runner.state], 1)
        yield states
        findings = GaugeMetricFamily("streamopt_finding", "1 while a finding lasts.", labels=["loop", "kind"])
        figures = GaugeMetricFamily("streamopt_health", "The figures of the last check.", labels=["loop", "figure"])
        for runner in self._runners:
            status = session.status if (session := runner.session) else {}
            present = {finding["kind"] for finding in status.get("findings", ())}
            for kind_of_finding in KINDS:
                findings.add_metric([runner.loop.name, kind_of_finding], kind_of_finding in present)
            for name, value in status.get("figures", {}).items():
                if value is not None:
                    figures.add_metric([runner.loop.name, name], value)
        yield from (findings, figures)
        yield GaugeMetricFamily("streamopt_jobs_waiting", "Fits and searches without a worker.", self._workers.waiting)
        trouble = bool(self._workers.trouble)
        yield GaugeMetricFamily("streamopt_cluster_down", "1 while a Dask cluster cannot be used.", trouble)


@contextlib.contextmanager
def exporting(address: str, port: int | None) -> Iterator[Callable[[list[LoopRunner], Workers], None]]:
    """Serve metrics if there is a `port`, where 0 is any free one. Gives the function that says of what."""
    if port is None:
        yield lambda _runners, _workers: None
        return
    try:
        from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, start_http_server
    except ImportError:
        raise missing_extra("--metrics-port", "metrics") from None
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    meaning = "From an accepted model to its first front."
    delays = Histogram("streamopt_model_to_front_seconds", meaning, buckets=BUCKETS, registry=registry)

    def watch(runners: list[LoopRunner], workers: Workers) -> None:
        registry.register(_Collector(runners, workers))
        for runner in runners:
            runner.on_front = delays.observe

    try:
        server, _ = start_http_server(port, address, registry)
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(
            f"Cannot serve metrics on {address!r}, port {port} ({error}). "
            "Choose another --metrics-port or --metrics-address."
        ) from None
    server.handle_error = lambda *_: log.debug("A scrape failed.", exc_info=True)  # type: ignore[method-assign]
    try:
        host = f"[{address}]" if ":" in address else address
        log.info("Metrics: http://%s:%d/metrics", host, server.server_port, extra={"kind": "metrics"})
        yield watch
    finally:
        server.shutdown()
        server.server_close()
