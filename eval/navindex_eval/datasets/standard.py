"""The dense sets of ann-benchmarks and VIBE, and the folders that they are published in."""

_ANN_BENCHMARKS = """
    deep-image-96-angular fashion-mnist-784-euclidean gist-960-euclidean glove-25-angular glove-50-angular
    glove-100-angular glove-200-angular lastfm-64-dot mnist-784-euclidean nytimes-256-angular sift-128-euclidean
"""
# Its runner asks its server for these too, and makes them from their sources if they are not there.
_ANN_BENCHMARKS_UNLISTED = """
    nytimes-16-angular random-s-100-angular random-s-100-euclidean random-xs-20-angular random-xs-20-euclidean
""" + " ".join(f"dbpedia-openai-{hundreds}00k-angular" for hundreds in range(1, 11))
_COCO = "coco-i2i-512-angular coco-t2i-512-angular"  # Of ann-benchmarks too, but published by their maker.
_VIBE = """
    agnews-mxbai-1024-euclidean arxiv-nomic-768-normalized cqadupstack-lemur-2048-ip cqadupstack-muvera-5120-ip
    dpr-jina-768-normalized glove-200-cosine gooaq-distilroberta-768-normalized hotpotqa-harrier-640-normalized
    imagenet-align-640-normalized imagenet-clip-512-normalized inaturalist-resnet-2048-cosine laion-clip-512-normalized
    landmark-dino-768-cosine landmark-nomic-768-normalized llama-128-ip msmarco-qwen-1024-normalized
    yahoo-minilm-384-normalized yandex-200-cosine yi-128-ip
"""
# VIBE no longer updates its results for these, but keeps the files.
_VIBE_DEPRECATED = """
    ccnews-nomic-768-normalized celeba-resnet-2048-cosine coco-nomic-768-normalized codesearchnet-jina-768-cosine
    simplewiki-openai-3072-normalized
"""
_VIBE_8_BIT = """
    agnews-mxbai-1024-euclidean-uint8 agnews-pplx-1024-cosine-int8 ccnews-nomic-768-euclidean-uint8
    dpr-jina-768-euclidean-uint8 landmark-nomic-768-euclidean-uint8 simplewiki-openai-3072-euclidean-uint8
"""

STANDARD_SETS = {
    **dict.fromkeys((_ANN_BENCHMARKS + _ANN_BENCHMARKS_UNLISTED).split(), "https://ann-benchmarks.com"),
    **dict.fromkeys(_COCO.split(), "https://github.com/fabiocarrara/str-encoders/releases/download/v0.1.3"),
    **dict.fromkeys(
        (_VIBE + _VIBE_DEPRECATED + _VIBE_8_BIT).split(),
        "https://huggingface.co/datasets/vector-index-bench/vibe/resolve/main",
    ),
}
