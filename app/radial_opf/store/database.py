"""Connections to Postgres or SQLite, and the clock that all processes share."""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from sqlalchemy import URL, Connection, Double, Engine, create_engine, event, exc
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from radial_opf.settings import Settings, SetupError

SQLITE_PRAGMAS = ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", f"journal_size_limit={64 * 2**20}")
# Without these, a server that vanishes from the network blocks its clients for a quarter of an hour.
POSTGRES_TIMEOUTS = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 5, "keepalives_interval": 2}
PASSING_ERRORS = (exc.OperationalError, exc.InterfaceError, exc.TimeoutError)


class DatabaseUnavailableError(Exception):
    """The database did not answer. Trying again later may work."""


class Now(FunctionElement[float]):
    """Seconds since 1970 by the database's clock, so that leases do not depend on the clocks of workers."""

    type = Double()
    inherit_cache = True


@compiles(Now, "postgresql")
def _postgres_now(*_: Any, **__: Any) -> str:
    return "date_part('epoch', statement_timestamp())"


@compiles(Now, "sqlite")
def _sqlite_now(*_: Any, **__: Any) -> str:
    return "round((julianday('now') - 2440587.5) * 86400.0, 3)"


class Database:
    """Make one in each process: its pool must not cross a fork."""

    def __init__(self, settings: Settings) -> None:
        self.on_postgres = settings.on_postgres
        self.engine = _postgres(settings) if self.on_postgres else _sqlite(settings)
        self._reader = _postgres_reader(self.engine) if self.on_postgres else self.engine
        # SQLite makes a second writer sleep and retry. A lock hands over at once.
        self._turn: AbstractContextManager[Any] = nullcontext() if self.on_postgres else threading.Lock()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with _outages(), self._reader.connect() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is committed, durably, when the block ends."""
        with self._turn, _outages(), self.engine.begin() as connection:
            yield connection

    @contextmanager
    def write_unflushed(self) -> Iterator[Connection]:
        """For leases. On SQLite it spares the wait for the disk: a power cut that undoes it ends its worker too."""
        with self._turn, _outages(), self.engine.connect() as connection, ExitStack() as restore:
            if not self.on_postgres:
                connection.connection.execute("PRAGMA synchronous=NORMAL")
                restore.callback(connection.connection.execute, "PRAGMA synchronous=FULL")
            with connection.begin():
                yield connection

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def _outages() -> Iterator[None]:
    try:
        yield
    except (exc.DBAPIError, exc.TimeoutError) as error:
        if not (isinstance(error, PASSING_ERRORS) or error.connection_invalidated):
            raise
        raise DatabaseUnavailableError(str(getattr(error, "orig", error)).partition("\n")[0]) from error


def _postgres(settings: Settings) -> Engine:
    engine = create_engine(
        str(settings.database_url),
        connect_args=POSTGRES_TIMEOUTS,
        hide_parameters=True,
        pool_pre_ping=True,
        pool_size=10,
        max_overflow=10,
        pool_timeout=10,
        pool_use_lifo=True,
    )

    @event.listens_for(engine, "connect")
    def limit_idle_transactions(connection: Any, _: object) -> None:
        """A process that freezes or vanishes inside a transaction would keep its job locked, and stall the sweeper."""
        connection.execute(f"SET idle_in_transaction_session_timeout = {math.ceil(2000 * settings.lease_s)}")
        connection.commit()

    return engine


def _postgres_reader(engine: Engine) -> Engine:
    from psycopg.pq import Format  # Embedded mode has no use for the driver.

    reader = engine.execution_options(isolation_level="AUTOCOMMIT")

    @event.listens_for(reader, "before_cursor_execute")
    def ask_for_binary(_: object, cursor: Any, *__: object) -> None:
        """As text, a document would come as twice its size in hex, and be decoded under the GIL."""
        cursor.format = Format.BINARY

    return reader


def _sqlite(settings: Settings) -> Engine:
    if settings.database_url is None:
        try:
            settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise SetupError(f"Cannot use {settings.data_dir}: {error.strerror}. Choose another --data-dir.") from None
    engine = create_engine(
        settings.database_url or URL.create("sqlite", database=str(settings.data_dir / "radial-opf.sqlite3")),
        connect_args={"timeout": 20},
        hide_parameters=True,
        pool_size=32,
        max_overflow=-1,
        pool_use_lifo=True,
    )

    @event.listens_for(engine, "connect")
    def set_pragmas(connection: Any, _: object) -> None:
        for pragma in SQLITE_PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    return engine
