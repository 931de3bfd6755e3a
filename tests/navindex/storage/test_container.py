import io
import json
import struct
import tracemalloc

import numpy as np
import pytest
import safetensors
import safetensors.numpy
import xxhash

import navindex
from indexes import assert_same, built, cases, saved
from navindex import IndexFileError
from oracle import gaussian

ROWS = gaussian(300, 24)
MAPPED = ("rows", "rounded.high", "rounded.low")


@pytest.fixture(scope="module")
def content():
    return saved(built(ROWS))


@pytest.fixture(scope="module", params=cases([32, 16, 8], quick=[32]))
def any_content(request):
    return saved(built(ROWS, precision=request.param))


def split(content):
    end = 8 + struct.unpack("<Q", content[:8])[0]
    return json.loads(content[8:end]), content[end:]


def sealed(header, data):
    """A file with a valid header checksum, made as docs/internals/file-format.md says."""
    header["__metadata__"]["header_xxh3"] = "0" * 16
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(len(text) + 8) % 64)
    text = text.replace(b"0" * 16, xxhash.xxh3_64_hexdigest(text).encode(), 1)
    return struct.pack("<Q", len(text)) + text + data


def test_safetensors_opens_our_file(content, tmp_path):
    (path := tmp_path / "index").write_bytes(content)
    with safetensors.safe_open(path, "numpy") as file:
        np.testing.assert_array_equal(file.get_tensor("rows"), ROWS)
        metadata = file.metadata()
        assert (metadata["format"], metadata["version"]) == ("navindex", "4")
        checksums = {name: xxhash.xxh3_64_hexdigest(file.get_tensor(name).tobytes()) for name in file.keys()}  # noqa: SIM118
        assert checksums == json.loads(metadata["xxh3"])


def test_a_header_sealed_as_documented_opens(content, tmp_path):
    (path := tmp_path / "index").write_bytes(sealed(*split(content)))
    np.testing.assert_array_equal(navindex.load(path, mmap=True).reconstruct(range(300)), ROWS)


@pytest.mark.parametrize("mmap", [False, True])
def test_files_cut_short_are_refused(any_content, mmap, tmp_path):
    content = any_content
    lengths = [*range(12), len(content) - 1, *np.geomspace(12, len(content) - 2, 187).astype(int)]
    for length in lengths:
        (path := tmp_path / "index").write_bytes(content[:length])
        with pytest.raises(IndexFileError, match="cut short"):
            navindex.load(path, mmap=mmap)


@pytest.mark.parametrize("mmap", [False, True])
def test_a_flipped_byte_is_found(any_content, mmap, tmp_path):
    content = any_content
    random, (header, data) = np.random.default_rng(0), split(content)
    start = len(content) - len(data)
    firsts = [start + entry["data_offsets"][0] for entry in header.values() if "data_offsets" in entry]
    for place in [*range(9), *firsts, *random.integers(start, size=200), *random.integers(len(content), size=200)]:
        damaged = bytearray(content)
        damaged[place] ^= random.integers(1, 256)
        (path := tmp_path / f"{place}").write_bytes(damaged)
        hit = [name for name in MAPPED if name in header and place - start in range(*header[name]["data_offsets"])]
        if mmap and hit:
            index = navindex.load(path, mmap=True)
            index.search(ROWS, 3)
            with pytest.raises(IndexFileError, match=f"'{hit[0]}' does not match"):
                index.verify()
        else:
            with pytest.raises(IndexFileError, match="damaged"):
                navindex.load(path, mmap=mmap)


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_damaged_mapped_rows_crash_nothing_and_do_not_spread(content, value, tmp_path):
    header, data = split(content)
    damage = np.full(ROWS.size // 2, value, np.float32).tobytes()
    (path := tmp_path / "index").write_bytes(sealed(header, damage + data[len(damage) :]))
    index = navindex.load(path, mmap=True)
    for how in ({}, {"exact": True}, {"approximation": 1}):
        assert np.isin(index.search(ROWS, 5, **how)[1], range(-1, 300)).all()
    index.add(ROWS[0])  # This reads no mapped row.
    for call in (index.build, lambda: index.save(tmp_path / "copy"), lambda: index.remove(range(200))):
        with pytest.raises(IndexFileError, match="rows"):
            call()
    assert index.ntotal == 301
    assert not (tmp_path / "copy").exists()


@pytest.mark.parametrize(
    "other",
    [b"a line of text\n" * 9, b"\x93NUMPY\x01\x00v\x00{'descr'", bytes(500), safetensors.numpy.save({"rows": ROWS})],
    ids=["text", "npy", "zeros", "safetensors"],
)
def test_another_programs_file_is_refused(other):
    with pytest.raises(IndexFileError, match="not a navindex index"):
        navindex.load(io.BytesIO(other))


def test_a_newer_format_asks_for_an_upgrade(content):
    header, data = split(content)
    header["__metadata__"]["version"] = "5"
    with pytest.raises(IndexFileError, match=r"newer format version 5;.*Upgrade"):
        navindex.load(io.BytesIO(sealed(header, data)))


@pytest.mark.parametrize(
    ("entry", "field", "value"),
    [
        ("rows", "shape", [2**30, 24]),
        ("rows", "shape", ["text", 2**25]),
        ("rows", "shape", [-300, -24]),
        ("rows", "shape", [24, 300]),
        ("rows", "dtype", "I32"),
        ("rows", "dtype", "OBJECT"),
        ("ids", "data_offsets", [0, 2400]),
        ("ids", "data_offsets", None),
        ("__metadata__", "version", float("inf")),
        ("__metadata__", "settings", "[" * 100_000),
        ("__metadata__", "xxh3", "[]"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_false_header_is_refused_before_it_sizes_anything(content, entry, field, value):
    header, data = split(content)
    header[entry][field] = value
    tracemalloc.start()
    try:
        with pytest.raises(IndexFileError, match="damaged"):
            navindex.load(io.BytesIO(sealed(header, data)))
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_an_open_file_is_read_from_where_it_stands(content):
    (file := io.BytesIO(b"prefix" + content)).seek(6)
    assert_same(navindex.load(file).search(ROWS, 3), built(ROWS).search(ROWS, 3))
    with pytest.raises(IndexFileError, match="damaged"):
        navindex.load(io.BytesIO(content + b"more"))
