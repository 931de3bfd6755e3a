"""Downloads that resume, and that appear under their name only when whole. Sections are those of RFC 9110."""

import email.utils
import http.client
import json
import os
import re
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from email.message import Message
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

import filelock
import platformdirs

import navindex
from navindex.cli.program import say
from navindex.runtime.progress import progress_bar

_ATTEMPTS_WITHOUT_PROGRESS = 3  # Enough for a brief fault. After an outage, the next run resumes.
_TIMEOUT_SECONDS = 60  # The longest silence; the whole transfer may take longer.
_FIRST_PAUSE_SECONDS = 1  # When the server names none. It grows with each failure in a row.
_LONGEST_PAUSE_SECONDS = 300  # A longer wait is the user's to choose.
_PIECE_BYTES = 1 << 16  # The most that a timeout can lose.
# Last-Modified identifies one version of a file only if the response is at least a minute later (8.8.2.2).
_STRONG_DATE_SECONDS = 60
_PASSING_REFUSALS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def cache_folder() -> Path:
    return Path(os.environ.get("NAVINDEX_CACHE") or platformdirs.user_cache_path("navindex", appauthor=False))


def download(url: str, target: Path, check: Callable[[Path], None]) -> None:
    """Fetch a file, resuming an earlier attempt, or wait while another process fetches it.

    `check` gets the whole file before it appears at `target`. If that raises ValueError, the file is deleted.
    """
    if not url.startswith(("http://", "https://")):
        raise ValueError(f"{url} is not an http or https address")
    target.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(target.with_suffix(".lock"))
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        say(f"waiting for another process that is downloading {target.name}")
        lock.acquire()
    try:
        if not target.is_file():
            say(f"downloading {url}")
            part = _Part(url, target)
            _fetch_with_retries(part)
            part.finish(check)
    finally:
        lock.release()


def _fetch_with_retries(part: "_Part") -> None:
    failures = 0
    most = part.resumable_bytes  # Not the last attempt's: a server that starts again each time must not loop.
    while True:
        pause = None
        try:
            if part.fetch_more():
                return
            cause = "the server sent nothing new"
        except urllib.error.HTTPError as error:
            if error.code < HTTPStatus.INTERNAL_SERVER_ERROR and error.code not in _PASSING_REFUSALS:
                raise ValueError(
                    f"{part.url} answered {error}; if you have the file, put it at {part.target}"
                ) from error
            cause = str(error)
            pause = _asked_pause(error.headers)
        except (OSError, http.client.HTTPException) as error:
            cause = str(error)
        failures = 0 if part.resumable_bytes > most else failures + 1
        most = max(most, part.resumable_bytes)
        if pause is not None:
            cause += f", and it asks for a pause of {pause:,.0f} s"
        else:
            pause = _FIRST_PAUSE_SECONDS * failures
        if failures == _ATTEMPTS_WITHOUT_PROGRESS or pause > _LONGEST_PAUSE_SECONDS:
            raise ValueError(f"cannot download {part.url} ({cause}); run the command again to resume")
        if pause:
            say(f"{cause}; trying again")
            time.sleep(pause)


def _asked_pause(headers: Message) -> float | None:
    """Retry-After is a number of seconds or a date (10.2.3)."""
    if (seconds := headers.get("Retry-After", "").strip()).isdecimal():
        return float(seconds)
    until = _date(headers, "Retry-After")
    return None if until is None else max(0, until - (_date(headers, "Date") or time.time()))


def _date(headers: Message, name: str) -> float | None:
    fields = email.utils.parsedate_tz(headers.get(name, ""))
    return None if fields is None else email.utils.mktime_tz(fields)


class _Version(NamedTuple):
    """Which version of a file a part is of. Parts may be joined only if they share a strong validator (15.3.7.3)."""

    field: str  # The header that holds the validator,
    validator: str
    condition: str  # and the header that sends it back.
    size: int | None

    @staticmethod
    def of(headers: Message, size: int | None) -> "_Version | None":
        tag = headers.get("ETag")
        if tag and not tag.startswith("W/"):
            return _Version("ETag", tag, "If-Range", size)
        modified = _date(headers, "Last-Modified")
        sent = _date(headers, "Date")
        if modified is None or sent is None or sent - modified < _STRONG_DATE_SECONDS:
            return None
        # If-Range may carry neither a weak tag, nor a date when there is a tag (13.1.5).
        return _Version("Last-Modified", headers["Last-Modified"], "If-Unmodified-Since" if tag else "If-Range", size)

    def matches(self, headers: Message, size: int | None) -> bool:
        """Checked here too, because some servers honour a range and ignore its condition."""
        same_size = size is None or self.size is None or size == self.size
        return same_size and headers.get(self.field, self.validator) == self.validator


class _Part:
    """The start of a file, with its version in a file beside it."""

    def __init__(self, url: str, target: Path) -> None:
        self.url = url
        self.target = target
        self._file = target.with_suffix(".part")
        self._version_file = target.with_suffix(".version")
        self._file.touch()
        self._version: _Version | None = None
        with suppress(FileNotFoundError, ValueError, TypeError, KeyError):
            # A validator says nothing about the file at another address (8.8.1).
            self._version = _Version(**json.loads(self._version_file.read_text())[url])

    @property
    def resumable_bytes(self) -> int:
        return self._file.stat().st_size if self._version else 0

    def fetch_more(self) -> bool:
        """Ask for the rest. Returns whether the file is now whole: a server may send less than was asked for."""
        have = self.resumable_bytes
        version = self._version if have else None
        headers = {"User-Agent": f"navindex/{navindex.__version__}"}
        if version:
            headers |= {"Range": f"bytes={have}-", version.condition: version.validator}
        try:
            response = urllib.request.urlopen(urllib.request.Request(self.url, None, headers), timeout=_TIMEOUT_SECONDS)
        except urllib.error.HTTPError as error:
            error.close()
            past_the_end = error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
            if not version or not (past_the_end or error.code == HTTPStatus.PRECONDITION_FAILED):
                raise
            stated = re.fullmatch(r"bytes \*/(\d+)", error.headers.get("Content-Range", "").lower())
            size = int(stated[1]) if stated else version.size
            if past_the_end and size == have and version.matches(error.headers, size):
                return True
            self._start_again(None)
            return False
        with response:
            if response.status == HTTPStatus.PARTIAL_CONTENT:
                return self._take_range(response, version, have)
            self._start_again(_Version.of(response.headers, response.length))
            self._write(response, 0, response.length)
            return True

    def _take_range(self, response: http.client.HTTPResponse, version: _Version | None, have: int) -> bool:
        stated = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+|\*)", response.headers.get("Content-Range", "").lower())
        if not stated or not int(stated[1]) <= have <= int(stated[2]):
            self._start_again(None)
            raise ConnectionError("the server sent another range than was asked for")
        start = int(stated[1])
        stop = int(stated[2]) + 1
        size = None if stated[3] == "*" else int(stated[3])
        if version is None:
            self._start_again(_Version.of(response.headers, size))
        elif not version.matches(response.headers, size):
            self._start_again(None)
            raise ConnectionError("the file has changed on the server")
        self._write(response, start, stop - start)
        return stop == (size or (version and version.size))

    def _start_again(self, version: _Version | None) -> None:
        self._file.write_bytes(b"")  # First, so that no crash leaves old bytes under a new version.
        self._version_file.write_text(json.dumps({self.url: version and version._asdict()}))
        self._version = version

    def _write(self, response: http.client.HTTPResponse, start: int, length: int | None) -> None:
        remaining = length or 0
        if remaining > shutil.disk_usage(self._file).free:
            raise ValueError(f"{self.url} needs {remaining / 1e9:,.1f} GB, more than is free in {self._file.parent}")
        with self._file.open("r+b") as file, progress_bar("downloading", remaining) as advance:
            file.seek(start)
            while piece := response.read(_PIECE_BYTES):
                remaining -= file.write(piece)
                advance(len(piece))
        if remaining > 0:
            raise ConnectionError(f"the connection closed with {remaining:,} bytes to go")

    def finish(self, check: Callable[[Path], None]) -> None:
        try:
            check(self._file)
        except ValueError as error:
            self._file.unlink()
            self._version_file.unlink()
            raise ValueError(f"{self.url} {error}") from error
        self._file.replace(self.target)
        self._version_file.unlink()
