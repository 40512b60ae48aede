"""Prometheus metrics. The queue is read from the database at each scrape, and jobs are counted as they end."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from radial_opf.jobs.endings import Ending
from radial_opf.jobs.sweeper import backlog
from radial_opf.settings import LANES
from radial_opf.store.database import Database

SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, about: str, *labels: str) -> Gauge:
            return Gauge(f"radial_opf_{name}", about, labels, registry=registry)

        def histogram(name: str, about: str, *labels: str) -> Histogram:
            return Histogram(f"radial_opf_{name}", about, labels, registry=registry, buckets=SECONDS)

        self._queued = gauge("queue_depth", "Jobs that wait for a worker.", "lane")
        self._running = gauge("jobs_running", "Jobs that a worker holds.", "lane")
        self._oldest = gauge("oldest_queued_job_age_seconds", "Age of the oldest queued job.", "lane")
        self._broker_up = gauge("broker_up", "1 if wake-ups reach the workers' queue.")
        self._waits = histogram("job_wait_seconds", "From acceptance to the start of the last attempt.", "lane")
        self._runs = histogram("job_run_seconds", "From the start of the last attempt to the end.", "kind")
        self._stages = histogram("job_stage_seconds", "Time in each stage of the jobs that succeeded.", "kind", "stage")
        self._requests = histogram("http_request_seconds", "Time to answer, waiting included.", "operation", "status")
        self._endings = Counter(
            "radial_opf_jobs_ended", "Jobs by how they ended.", ("kind", "status", "outcome"), registry=registry
        )

    def job_ended(self, job: Ending) -> None:
        self._endings.labels(job.kind, job.status, job.outcome or job.error_code or "").inc()
        if job.started_at is not None:
            self._waits.labels(job.lane).observe(job.started_at - job.created_at)
            self._runs.labels(job.kind).observe(job.finished_at - job.started_at)
        for stage, seconds in job.timings.items():
            self._stages.labels(job.kind, stage).observe(seconds)

    def request_ended(self, operation: str, status: int, seconds: float) -> None:
        self._requests.labels(operation, status).observe(seconds)

    def scrape(self, database: Database, broker_up: bool) -> bytes:
        self._broker_up.set(broker_up)
        found = {(status, lane): (count, age) for status, lane, count, age in backlog(database)}
        for lane in LANES:
            count, age = found.get(("queued", lane), (0, 0))
            self._queued.labels(lane).set(count)
            self._oldest.labels(lane).set(age)
            self._running.labels(lane).set(found.get(("running", lane), (0, 0))[0])
        return generate_latest(self._registry)
