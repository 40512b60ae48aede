"""Bring a database to this version's schema, or check that it is there."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from radial_opf.settings import Settings, SetupError
from radial_opf.store.database import Database

POSTGRES_LOCK = 0x52_4F_50_46


def alembic_config(connection: Connection | None = None) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_scripts()).replace("%", "%%"))
    return config


def upgrade(database: Database) -> None:
    """All revisions apply in one transaction, and a second upgrade waits for the first."""
    lock = f"SELECT pg_advisory_xact_lock({POSTGRES_LOCK})" if database.on_postgres else "BEGIN IMMEDIATE"
    with database.write() as connection:
        connection.exec_driver_sql(lock)
        if _is_behind(connection):
            command.upgrade(alembic_config(connection), "head")


def open_current(settings: Settings) -> Database:
    """SQLite is upgraded on the way. Postgres is shared with other processes, so there the operator decides when."""
    database = Database(settings)
    with database.read() as connection:
        behind = _is_behind(connection)
    if behind and database.on_postgres:
        raise SetupError("The database's schema is missing or out of date. Run `radial-opf migrate` first.")
    if behind:
        upgrade(database)
    return database


def _scripts() -> Path:
    """The wheel carries them beside this file. A checkout has them at its top."""
    installed = Path(__file__).with_name("migrations")
    return installed if installed.is_dir() else Path(__file__).parents[3] / "migrations"


def _is_behind(connection: Connection) -> bool:
    current = MigrationContext.configure(connection).get_current_revision()
    known = [script.revision for script in ScriptDirectory.from_config(alembic_config()).walk_revisions()]
    if current is not None and current not in known:
        raise SetupError(f"The database has schema {current}, from a newer radial-opf. Upgrade this installation.")
    return current != known[0]
