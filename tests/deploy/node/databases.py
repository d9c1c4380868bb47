"""Throwaway databases. PostgreSQL needs VGMM_TEST_POSTGRES, which `.ci/postgres.sh` sets."""

import os
from contextlib import contextmanager
from uuid import uuid4

import pandas as pd
import sqlalchemy as sa

POSTGRES = os.environ.get("VGMM_TEST_POSTGRES")


class Server:
    def __init__(self, url, switch):
        self.engine, self._switch = sa.create_engine(url, poolclass=sa.NullPool), switch

    def table(self, name):
        return pd.read_sql_table(name, self.engine)

    def run(self, *statements):
        with self.engine.begin() as connection:
            for each in statements:
                connection.execute(sa.text(each))

    @contextmanager
    def down(self):
        self._switch(False)
        try:
            yield
        finally:
            self._switch(True)


@contextmanager
def sqlite(folder):
    up, down = folder / "up", folder / "down"
    up.mkdir()
    yield f"sqlite:///{up}/farm.db", lambda on: down.rename(up) if on else up.rename(down)


@contextmanager
def postgresql(folder):
    name = f"vgmm_{uuid4().hex}"
    engine = sa.create_engine(POSTGRES, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")
    with engine.connect() as admin:
        run = admin.exec_driver_sql
        run(f"CREATE DATABASE {name}")
        run(f"ALTER DATABASE {name} SET timezone = 'Pacific/Auckland'")
        url = engine.url.set(database=name).render_as_string(hide_password=False)
        yield url, lambda on: run(f"ALTER DATABASE {name} ALLOW_CONNECTIONS {on}")
        run(f"DROP DATABASE {name} WITH (FORCE)")
