"""Create the tables for keys, networks and jobs."""

from alembic import op
from sqlalchemy import Boolean, Column, Double, ForeignKey, Integer, LargeBinary, String

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "api_keys",
        Column("id", String, primary_key=True),
        Column("client", String, nullable=False),
        Column("digest", String, nullable=False),
        Column("read_only", Boolean, nullable=False),
        Column("created_at", Double, nullable=False),
        Column("revoked_at", Double),
    )
    op.create_index("api_keys_by_digest", "api_keys", ["digest"], unique=True)

    op.create_table(
        "networks",
        Column("id", String, primary_key=True),
        Column("client", String, nullable=False),
        Column("name", LargeBinary),
        Column("format", String, nullable=False),
        Column("buses", Integer, nullable=False),
        Column("elements", Integer, nullable=False),
        Column("idempotency_key", String),
        Column("fingerprint", String),
        Column("created_at", Double, nullable=False),
        Column("deleted_at", Double),
        Column("warnings", LargeBinary, nullable=False),
        Column("document", LargeBinary, nullable=False),
    )
    op.create_index("networks_by_client", "networks", ["client", "id"])
    op.create_index("networks_by_deletion", "networks", ["deleted_at"])
    op.create_index("networks_by_idempotency_key", "networks", ["client", "idempotency_key"], unique=True)

    op.create_table(
        "jobs",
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
        Column("reference", LargeBinary),
        Column("network_id", String, ForeignKey("networks.id")),
        Column("request_id", String, nullable=False),
        Column("idempotency_key", String),
        Column("fingerprint", String),
        Column("created_at", Double, nullable=False),
        Column("started_at", Double),
        Column("finished_at", Double),
        Column("expires_at", Double),
        Column("error_code", String),
        Column("error_detail", LargeBinary),
    )
    op.create_index("jobs_by_queue", "jobs", ["status", "lane", "id"])
    op.create_index("jobs_by_client", "jobs", ["client", "id"])
    op.create_index("jobs_by_client_status", "jobs", ["client", "status", "id"])
    op.create_index("jobs_by_end", "jobs", ["finished_at"])
    op.create_index("jobs_by_network", "jobs", ["network_id"])
    op.create_index("jobs_by_idempotency_key", "jobs", ["client", "idempotency_key"], unique=True)

    for name in ("job_requests", "job_results"):
        op.create_table(
            name,
            Column("job_id", String, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
            Column("document", LargeBinary, nullable=False),
        )


def downgrade() -> None:
    for name in ("job_results", "job_requests", "jobs", "networks", "api_keys"):
        op.drop_table(name)
