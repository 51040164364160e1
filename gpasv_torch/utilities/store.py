"""The SQLite file behind a cache. docs/files.md describes it."""

from __future__ import annotations

import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

APPLICATION_ID = int.from_bytes(b"GPSV", "big")
FORMAT_VERSION = 1
_PATIENCE_SECONDS = 120
_SCHEMA = (
    "CREATE TABLE identity (fingerprint TEXT NOT NULL)",
    "CREATE TABLE players (bit INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE)",
    "CREATE TABLE worth (members BLOB PRIMARY KEY, value REAL NOT NULL) WITHOUT ROWID",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Store:
    """Safe to pickle, and to share between threads and processes."""

    def __init__(
        self, path: str | os.PathLike[str], fingerprint: str, names: Sequence[str]
    ) -> None:
        self.path = os.path.abspath(path)
        self._local = threading.local()
        with self._transaction() as database:
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                for statement in _SCHEMA:
                    database.execute(statement)
                database.execute("INSERT INTO identity VALUES (?)", [fingerprint])
                database.executemany("INSERT INTO players VALUES (?, ?)", enumerate(sorted(names)))
            self._check(database, fingerprint)
            bits = dict(database.execute("SELECT name, bit FROM players"))
        if differing := bits.keys() ^ set(names):
            raise ValueError(
                f"{self.path} was made for other players ({min(differing)} is in only one of the "
                "two); use a new file"
            )
        self.bits = [bits[name] for name in names]

    def _check(self, database: sqlite3.Connection, fingerprint: str) -> None:
        if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise ValueError(f"{self.path} is a database, but not a gpasv cache")
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise ValueError(f"{self.path} has format {version}; upgrade gpasv-torch to read it")
        stored = database.execute("SELECT fingerprint FROM identity").fetchone()[0]
        if stored != fingerprint:
            raise ValueError(
                f"{self.path} was made by a different utility or data set; use a new file, or "
                f"pass fingerprint={stored!r} to CachedUtility if you are sure that it is the same"
            )

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            if getattr(self._local, "process", None) != os.getpid():
                self._local.database = sqlite3.connect(self.path, timeout=1, isolation_level=None)
                self._local.process = os.getpid()
            yield self._local.database
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot use the cache {self.path}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{self.path} is not a readable gpasv cache: {error}") from error

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._connection() as database:
            _patiently(database, "BEGIN IMMEDIATE")
            try:
                yield database
                _patiently(database, "COMMIT")
            finally:
                if database.in_transaction:
                    database.execute("ROLLBACK")

    def _select(self, query: str, arguments: Sequence[Any] = ()) -> list[Any]:
        with self._connection() as database:
            return _patiently(database, query, arguments)

    def load(self, keys: Sequence[bytes]) -> dict[bytes, float]:
        found: dict[bytes, float] = {}
        for start in range(0, len(keys), 900):
            some = keys[start : start + 900]
            marks = ",".join("?" * len(some))
            found.update(self._select(f"SELECT * FROM worth WHERE members IN ({marks})", some))
        return found

    def save(self, rows: Iterable[tuple[bytes, float]]) -> None:
        """On disk when this returns. The first value saved for a coalition stays."""
        with self._transaction() as database:
            database.executemany("INSERT OR IGNORE INTO worth VALUES (?, ?)", rows)

    def count(self) -> int:
        return self._select("SELECT count(*) FROM worth")[0][0]

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "bits": self.bits}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _local=threading.local())


def _patiently(
    database: sqlite3.Connection, query: str, arguments: Sequence[Any] = ()
) -> list[Any]:
    """Wait for other processes in short turns, since SQLite's own wait ignores Ctrl-C."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return database.execute(query, arguments).fetchall()
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
