"""The job database: where it is, and the names that the service and its workers agree on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from dbos import DBOS, WorkflowStatus
from dbos import error as dbos_error

from app.jobs.dbos_log import adopt_dbos_log
from app.jobs.errors import JobsUnavailableError
from app.jobs.folder import FORMAT, check_format
from app.settings import Settings

APPLICATION, QUEUE, WORKFLOW = "topdot", "jobs", "job"
VERSION = f"jobs-{FORMAT}"
"""A worker takes only jobs of its own version. DBOS would otherwise derive one from the source code."""

WAIT_SECONDS = 3

log = logging.getLogger("topdot")


def database_url(settings: Settings) -> str:
    if settings.database_url:
        return settings.database_url.get_secret_value()
    return sa.URL.create(
        "sqlite", database=str(settings.data_dir.absolute() / "jobs" / "queue.sqlite")
    ).render_as_string()


def connect(settings: Settings) -> sa.Engine:
    """Return an engine for a database that has its tables. Its calls fail soon when the database is down."""
    adopt_dbos_log()
    url = sa.make_url(database_url(settings))
    options: dict[str, Any] = {"timeout": WAIT_SECONDS, "isolation_level": "IMMEDIATE"}
    if settings.database_url:
        url = url.set(drivername="postgresql+psycopg")
        options = {"connect_timeout": WAIT_SECONDS, "tcp_user_timeout": 1000 * WAIT_SECONDS}
    engine = sa.create_engine(url, connect_args=options, pool_pre_ping=True, pool_timeout=WAIT_SECONDS)
    with reaching():
        if not settings.database_url:
            (settings.data_dir / "jobs").mkdir(parents=True, exist_ok=True)
            sa.event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA foreign_keys = ON"))
        try:
            engine.connect().close()  # DBOS would take longer to give up.
        except sa.exc.OperationalError as error:
            if "does not exist" not in str(error.orig):  # It creates a missing database.
                raise
        DBOS.migrate(database_url(settings))
    return engine


def count_queued(engine: sa.Engine) -> int:
    """Count in SQL, since DBOS can only list."""
    table = sa.table("workflow_status", sa.column("status"), schema=None if engine.name == "sqlite" else "dbos")
    with engine.connect() as connection:
        return connection.execute(sa.select(sa.func.count()).where(table.c.status == "ENQUEUED")).scalar_one()


def ticket_of(status: WorkflowStatus) -> dict[str, Any]:
    """Return what the database holds of a job's request."""
    assert status.input is not None
    ticket = status.input["args"][0]
    check_format(ticket["format"])
    return ticket


@contextmanager
def reaching() -> Iterator[None]:
    """Report any failure of the database as one error, which names neither its address nor its password."""
    try:
        yield
    except (sa.exc.SQLAlchemyError, dbos_error.DBOSException, OSError) as error:
        cause = getattr(error, "orig", None) or error
        log.warning("The job database failed: %s", str(cause).partition("\n")[0])
        if hasattr(cause, "sqlite_errorname") or isinstance(cause, OSError):
            reason = cause.strerror if isinstance(cause, OSError) else cause
            message = f"The job database cannot be used: {reason}. Check the data folder's space and permissions."
        else:
            message = "The job database cannot be reached. Check it and TOPDOT_DATABASE_URL; the log has the cause."
        raise JobsUnavailableError(message) from None
