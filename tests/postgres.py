"""A database of its own for each test, on the server that TOPDOT_TEST_DATABASE_URL names."""

import os
import uuid
from contextlib import contextmanager

import psycopg
import pytest
from sqlalchemy import make_url

SERVER = os.environ.get("TOPDOT_TEST_DATABASE_URL")


def administer(statement):
    with psycopg.connect(SERVER, autocommit=True) as connection:
        connection.execute(statement)


@contextmanager
def new_database():
    """Yield the URL of a database that is yet to be created."""
    if not SERVER:
        pytest.skip("TOPDOT_TEST_DATABASE_URL is not set; docs/jobs.md says how to test on PostgreSQL")
    name = f"test_{uuid.uuid4().hex}"
    try:
        yield make_url(SERVER).set(database=name).render_as_string(hide_password=False)
    finally:
        administer(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


@contextmanager
def outage(url):
    """Cut every connection to a database, and refuse new ones."""
    name = make_url(url).database
    administer(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    administer(f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'")
    yield
    administer(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
