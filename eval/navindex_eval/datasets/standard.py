"""The dense sets of ann-benchmarks and VIBE, and the folders that they are published in."""

_ANN_BENCHMARKS = """
    deep-image-96-angular fashion-mnist-784-euclidean gist-960-euclidean glove-25-angular glove-50-angular
    glove-100-angular glove-200-angular lastfm-64-dot mnist-784-euclidean nytimes-256-angular sift-128-euclidean
"""
_VIBE = """
    agnews-mxbai-1024-euclidean arxiv-nomic-768-normalized cqadupstack-lemur-2048-ip cqadupstack-muvera-5120-ip
    dpr-jina-768-normalized glove-200-cosine gooaq-distilroberta-768-normalized hotpotqa-harrier-640-normalized
    imagenet-align-640-normalized imagenet-clip-512-normalized inaturalist-resnet-2048-cosine laion-clip-512-normalized
    landmark-dino-768-cosine landmark-nomic-768-normalized llama-128-ip msmarco-qwen-1024-normalized
    yahoo-minilm-384-normalized yandex-200-cosine yi-128-ip
"""

STANDARD_SETS = {
    **dict.fromkeys(_ANN_BENCHMARKS.split(), "https://ann-benchmarks.com"),
    **dict.fromkeys(_VIBE.split(), "https://huggingface.co/datasets/vector-index-bench/vibe/resolve/main"),
}
