"""A small search service: documents with string ids and attributes in SQLite, and their vectors in navindex.

    python service.py FOLDER --dimension 384 --port 8000

Start it several times on one folder, each with a port of its own. docs/recipes/service.md explains it.
"""

import argparse
import json
import sqlite3
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

import numpy as np

import navindex

SCHEMA = """
CREATE TABLE IF NOT EXISTS documents (
    id INTEGER PRIMARY KEY,        -- The id in the index.
    name TEXT NOT NULL UNIQUE,     -- The id that clients use.
    tenant INTEGER NOT NULL,
    year INTEGER NOT NULL,
    vector BLOB,                   -- NULL once the document is deleted, so that every process hears of that.
    position INTEGER NOT NULL      -- Rises with every write, which makes the table its own log.
);
CREATE INDEX IF NOT EXISTS by_position ON documents (position);
"""
NEXT_POSITION = "(SELECT coalesce(max(position), 0) + 1 FROM documents)"


class Service:
    """One process's view of a folder. SQLite is the record, and the index is a copy of it that can always catch up."""

    def __init__(self, folder: Path, dimension: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.index_path = folder / "vectors.navindex"
        self.database = sqlite3.connect(folder / "documents.sqlite", timeout=60)
        self.database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;" + SCHEMA)
        self.index = navindex.NavigableIndex(dimension, "cosine")
        self.index.attrs["position"] = 0
        self.loaded_file: tuple[int, int] | None = None
        self.columns = {name: np.zeros(0, np.int64) for name in ("tenant", "year")}  # Indexed by id, for masks.
        self.columns_position = 0

    def put(self, name: str, tenant: int, year: int, vector: list[float]) -> None:
        """Add or replace a document. It is on disk when this returns."""
        if not (isinstance(name, str) and isinstance(tenant, int) and isinstance(year, int)):
            raise TypeError("name must be a string, and tenant and year whole numbers")
        # A vector that the index would refuse must not reach the log, or no process could replay it.
        row = np.array(vector, np.float32).reshape(1, -1)
        navindex.NavigableIndex(self.index.d, self.index.metric).add(row)
        with self.database:
            self.database.execute(
                f"INSERT INTO documents (name, tenant, year, vector, position) VALUES (?, ?, ?, ?, {NEXT_POSITION}) "
                "ON CONFLICT (name) DO UPDATE SET tenant = excluded.tenant, year = excluded.year, "
                "vector = excluded.vector, position = excluded.position",
                (name, tenant, year, row.tobytes()),
            )

    def delete(self, name: str) -> None:
        """Delete a document, if there is one."""
        with self.database:
            self.database.execute(
                f"UPDATE documents SET vector = NULL, position = {NEXT_POSITION} WHERE name = ?", [name]
            )

    def search(self, vector: list[float], tenant: int, since: int = 0, k: int = 10) -> list[tuple[str, float]]:
        """The names and similarities of a tenant's nearest documents from the year `since` on."""
        self.catch_up()
        allowed = (self.columns["tenant"] == tenant) & (self.columns["year"] >= since)
        similarities, ids = self.index.search(vector, min(k, max(len(self.index), 1)), allow=allowed)
        hits = [
            (id, similarity)
            for id, similarity in zip(ids[0].tolist(), similarities[0].tolist(), strict=True)
            if id >= 0
        ]
        name_of = "SELECT name FROM documents WHERE id = ?"
        return [(self.database.execute(name_of, [id]).fetchone()[0], similarity) for id, similarity in hits]

    def checkpoint(self) -> None:
        """Save the index, so that all processes share its rows again and a restart replays little."""
        self.catch_up()
        self.index.build()
        # Any saved index will do, even one that is older than the file, since it says where to replay from.
        self.index.save(self.index_path, overwrite=True)

    def catch_up(self) -> None:
        """Take up the newest saved index, and apply the writes that it lacks, whichever process made them."""
        if (
            self.index_path.exists()
            and (file := ((stat := self.index_path.stat()).st_ino, stat.st_mtime_ns)) != self.loaded_file
        ):
            self.index = navindex.load(self.index_path, mmap=True)
            self.loaded_file = file
        # One statement reads one state of the table, so the attributes and the vectors agree.
        changes = self.database.execute(
            "SELECT id, tenant, year, position, CASE WHEN position > ?1 THEN vector END FROM documents "
            "WHERE position > min(?1, ?2) ORDER BY position",
            (self.index.attrs["position"], self.columns_position),
        ).fetchall()
        if not changes:
            return
        ids, tenants, years, positions, vectors = map(list, zip(*changes, strict=True))
        for name, values in (("tenant", tenants), ("year", years)):
            self.columns[name] = np.pad(self.columns[name], (0, max(max(ids) + 1 - len(self.columns[name]), 0)))
            self.columns[name][ids] = values
        is_new = [position > self.index.attrs["position"] for position in positions]
        self.index.remove([id for id, vector, new in zip(ids, vectors, is_new, strict=True) if new and vector is None])
        if written := {id: vector for id, vector in zip(ids, vectors, strict=True) if vector is not None}:
            self.index.upsert(
                np.frombuffer(b"".join(written.values()), np.float32).reshape(len(written), -1), list(written)
            )
        self.index.attrs["position"] = self.columns_position = positions[-1]


def serve(service: Service, port: int) -> None:
    """Answer POST /put, /delete, /search and /checkpoint, whose arguments are a JSON object."""
    calls = {f"/{call.__name__}": call for call in (service.put, service.delete, service.search, service.checkpoint)}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            if self.path not in calls:
                self.reply(404, {"error": f"the calls are {', '.join(calls)}"})
            elif self.headers.get_content_type() != "application/json":  # A web page can send any other type unasked.
                self.reply(415, {"error": "the Content-Type must be application/json"})
            else:
                try:
                    arguments = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))))
                    self.reply(200, {"result": calls[self.path](**arguments)})
                except (TypeError, ValueError, OverflowError) as error:
                    self.reply(400, {"error": str(error)})

        def reply(self, status: int, body: dict[str, Any]) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(text := json.dumps(body).encode())))
            self.end_headers()
            self.wfile.write(text)

    with HTTPServer(("127.0.0.1", port), Handler) as server:
        print(f"listening on port {server.server_port}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A small search service on navindex and SQLite.")
    parser.add_argument("folder", type=Path, help="where the database and the index are kept")
    parser.add_argument("--dimension", type=int, required=True, help="the number of values in a vector")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free port (default: 8000)")
    options = parser.parse_args()
    serve(Service(options.folder, options.dimension), options.port)
