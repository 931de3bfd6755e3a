"""The dense sets of ann-benchmarks and VIBE: where each is published, and the shape that its project gives for it."""

from pathlib import Path
from typing import NamedTuple

from navindex.formats.containers import array_shapes

_ROW_COUNT_TOLERANCE = 0.02  # A published count may or may not include the queries.

_ANN_BENCHMARKS = {
    "deep-image-96-angular": (9_990_000, 96),
    "fashion-mnist-784-euclidean": (60_000, 784),
    "gist-960-euclidean": (1_000_000, 960),
    **{f"glove-{d}-angular": (1_183_514, d) for d in (25, 50, 100, 200)},
    "lastfm-64-dot": (292_385, 65),
    "mnist-784-euclidean": (60_000, 784),
    "nytimes-256-angular": (290_000, 256),
    "sift-128-euclidean": (1_000_000, 128),
    # Its README does not list the rest. Its runner asks the server for them, and makes them if they are not there.
    "nytimes-16-angular": (290_000, 16),
    **{f"random-s-100-{metric}": (90_000, 100) for metric in ("angular", "euclidean")},
    **{f"random-xs-20-{metric}": (9000, 20) for metric in ("angular", "euclidean")},
    **{f"dbpedia-openai-{size}k-angular": (1000 * size - 10_000, 1536) for size in range(100, 1001, 100)},
}
# These belong to ann-benchmarks too, but their author publishes them.
_COCO = {"coco-i2i-512-angular": (113_287, 512), "coco-t2i-512-angular": (113_287, 512)}
_VIBE = {
    "agnews-mxbai-1024-euclidean": (769_382, 1024),
    "arxiv-nomic-768-normalized": (1_344_643, 768),
    "cqadupstack-lemur-2048-ip": (457_149, 2048),
    "cqadupstack-muvera-5120-ip": (457_149, 5120),
    "dpr-jina-768-normalized": (20_969_760, 768),
    "glove-200-cosine": (1_192_514, 200),
    "gooaq-distilroberta-768-normalized": (1_475_024, 768),
    "hotpotqa-harrier-640-normalized": (5_233_329, 640),
    "imagenet-align-640-normalized": (1_281_167, 640),
    "imagenet-clip-512-normalized": (1_281_167, 512),
    "inaturalist-resnet-2048-cosine": (499_000, 2048),
    "laion-clip-512-normalized": (1_000_448, 512),
    "landmark-dino-768-cosine": (760_757, 768),
    "landmark-nomic-768-normalized": (760_757, 768),
    "llama-128-ip": (256_921, 128),
    "msmarco-qwen-1024-normalized": (8_840_823, 1024),
    "yahoo-minilm-384-normalized": (677_305, 384),
    "yandex-200-cosine": (1_000_000, 200),
    "yi-128-ip": (187_843, 128),
    # VIBE no longer updates its results for these, but keeps the files.
    "ccnews-nomic-768-normalized": (495_328, 768),
    "celeba-resnet-2048-cosine": (201_599, 2048),
    "coco-nomic-768-normalized": (282_360, 768),
    "codesearchnet-jina-768-cosine": (1_374_067, 768),
    "simplewiki-openai-3072-normalized": (260_372, 3072),
    # The 8-bit sets hold the same items as their float sets.
    "agnews-mxbai-1024-euclidean-uint8": (769_382, 1024),
    "agnews-pplx-1024-cosine-int8": (769_382, 1024),
    "ccnews-nomic-768-euclidean-uint8": (495_328, 768),
    "dpr-jina-768-euclidean-uint8": (20_969_760, 768),
    "landmark-nomic-768-euclidean-uint8": (760_757, 768),
    "simplewiki-openai-3072-euclidean-uint8": (260_372, 3072),
}


class StandardSet(NamedTuple):
    server: str  # The URL of the folder that holds NAME.hdf5.
    rows: int
    d: int

    def check_file(self, file: Path) -> None:
        """Raise ValueError unless `file` is HDF5 with this set's shape. The message is to follow the URL."""
        try:
            shapes = array_shapes(file, "hdf5")
        except ValueError as error:
            raise ValueError("did not send an HDF5 file") from error
        train = shapes.get("train", ())
        test = shapes.get("test", ())
        has_width = train[1:] == test[1:] == (self.d,)
        if not (has_width and test[0] and abs(train[0] - self.rows) <= _ROW_COUNT_TOLERANCE * self.rows):
            raise ValueError(
                f"sent another dataset: its train and test arrays have the shapes {train} and {test}, "
                f"and this set has {self.rows:,} rows of {self.d} values"
            )


_SERVERS = {
    "https://ann-benchmarks.com": _ANN_BENCHMARKS,
    "https://github.com/fabiocarrara/str-encoders/releases/download/v0.1.3": _COCO,
    "https://huggingface.co/datasets/vector-index-bench/vibe/resolve/main": _VIBE,
}
STANDARD_SETS = {name: StandardSet(server, *shape) for server, sets in _SERVERS.items() for name, shape in sets.items()}
