"""Downloads that resume, and that appear under their name only when whole."""

import http.client
import os
import shutil
import urllib.error
import urllib.request
from http import HTTPStatus
from pathlib import Path

import navindex
from navindex.cli.program import say
from navindex.formats.containers import array_shapes
from navindex.runtime.progress import progress_bar

_ATTEMPTS_WITHOUT_PROGRESS = 3
_TIMEOUT_SECONDS = 60


def cache_folder() -> Path:
    if chosen := os.environ.get("NAVINDEX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "navindex"


def download(url: str, target: Path) -> None:
    """Fetch an HDF5 file, carrying on from what an earlier attempt left."""
    if not url.startswith(("http://", "https://")):
        raise ValueError(f"{url} is not an http or https address")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(".part")
    version = target.with_suffix(".version")
    partial.touch()
    say(f"downloading {url}")
    failures = 0
    most = partial.stat().st_size
    while True:
        try:
            _fetch_rest(url, partial, version)
            break
        except (OSError, http.client.HTTPException) as error:
            status = error.code if isinstance(error, urllib.error.HTTPError) else None
            if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                partial.write_bytes(b"")
            elif status is not None and status < HTTPStatus.INTERNAL_SERVER_ERROR:
                raise ValueError(f"{url} answered {error}") from error
            failures = 0 if partial.stat().st_size > most else failures + 1
            most = max(most, partial.stat().st_size)
            if failures == _ATTEMPTS_WITHOUT_PROGRESS:
                raise ValueError(f"cannot download {url} ({error}); run the command again to resume") from error
    version.unlink(missing_ok=True)
    try:
        array_shapes(partial, "hdf5")
    except ValueError as error:
        partial.unlink()
        raise ValueError(f"{url} did not send an HDF5 file") from error
    partial.replace(target)


def _fetch_rest(url: str, partial: Path, version: Path) -> None:
    have = partial.stat().st_size
    headers = {"User-Agent": f"navindex/{navindex.__version__}"}
    if have:
        headers["Range"] = f"bytes={have}-"
        if version.exists() and (tag := version.read_text()):
            headers["If-Range"] = tag  # A file that has changed since is sent whole.
    with urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=_TIMEOUT_SECONDS) as response:
        resumed = response.status == HTTPStatus.PARTIAL_CONTENT
        if resumed and not response.headers.get("Content-Range", "").startswith(f"bytes {have}-"):
            partial.write_bytes(b"")
            raise ConnectionError("the server sent another range than was asked for")
        remaining = int(response.headers.get("Content-Length", 0))
        if remaining > shutil.disk_usage(partial).free:
            raise ValueError(f"{url} needs {remaining / 1e9:,.1f} GB, more than is free in {partial.parent}")
        version.write_text(response.headers.get("ETag") or response.headers.get("Last-Modified") or "")
        with partial.open("ab" if resumed else "wb") as file, progress_bar("downloading", remaining) as advance:
            while piece := response.read(1 << 16):
                remaining -= file.write(piece)
                advance(len(piece))
        if remaining > 0:
            raise ConnectionError(f"the connection closed with {remaining:,} bytes to go")
