"""The tables. Times are seconds since 1970. Large documents sit apart from the job row, which changes often."""

from sqlalchemy import (
    Boolean,
    Column,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    TypeDecorator,
)

metadata = MetaData()


class UserText(TypeDecorator[str]):
    """Text kept as bytes, since Postgres refuses NUL characters and lone surrogates in its text types."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> bytes | None:
        return None if value is None else value.encode(errors="backslashreplace")

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> str | None:
        return None if value is None else value.decode()


api_keys = Table(
    "api_keys",
    metadata,
    Column("id", String, primary_key=True),
    Column("client", String, nullable=False),
    Column("digest", String, nullable=False),
    Column("read_only", Boolean, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("revoked_at", Double),
    Index("api_keys_by_digest", "digest", unique=True),
)

networks = Table(
    "networks",
    metadata,
    Column("id", String, primary_key=True),
    Column("client", String, nullable=False),
    Column("name", UserText),
    Column("format", String, nullable=False),
    Column("buses", Integer, nullable=False),
    Column("elements", Integer, nullable=False),
    Column("idempotency_key", String),
    Column("fingerprint", String),
    Column("created_at", Double, nullable=False),
    Column("deleted_at", Double),
    Column("warnings", LargeBinary, nullable=False),
    Column("document", LargeBinary, nullable=False),
    Index("networks_by_client", "client", "id"),
    Index("networks_by_deletion", "deleted_at"),
    Index("networks_by_idempotency_key", "client", "idempotency_key", unique=True),
)

jobs = Table(
    "jobs",
    metadata,
    Column("id", String, primary_key=True),
    Column("client", String, nullable=False),
    Column("kind", String, nullable=False),
    Column("lane", String, nullable=False),
    Column("status", String, nullable=False),
    Column("stage", String),
    Column("progress", Double),
    Column("attempts", Integer, nullable=False),
    Column("lost_attempts", Integer, nullable=False),
    Column("worker", String),
    Column("lease_until", Double),
    Column("time_limit_s", Double, nullable=False),
    Column("reference", UserText),
    Column("network_id", String, ForeignKey("networks.id")),
    Column("request_id", String, nullable=False),
    Column("idempotency_key", String),
    Column("fingerprint", String),
    Column("created_at", Double, nullable=False),
    Column("started_at", Double),
    Column("finished_at", Double),
    Column("expires_at", Double),
    Column("error_code", String),
    Column("error_detail", UserText),
    Index("jobs_by_queue", "status", "lane", "id"),
    Index("jobs_by_client", "client", "id"),
    Index("jobs_by_client_status", "client", "status", "id"),
    Index("jobs_by_end", "finished_at"),
    Index("jobs_by_network", "network_id"),
    Index("jobs_by_idempotency_key", "client", "idempotency_key", unique=True),
)


def _job_documents(name: str) -> Table:
    job_id = Column("job_id", String, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)
    return Table(name, metadata, job_id, Column("document", LargeBinary, nullable=False))


job_requests = _job_documents("job_requests")
job_results = _job_documents("job_results")
