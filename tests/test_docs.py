"""The docs agree with the tree: their examples run, and what they name exists."""

import re
from collections import Counter
from pathlib import Path

import pytest

pytestmark = pytest.mark.full_calibration

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "CHANGELOG.md", *sorted(page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md"))]
PACKAGES = [ROOT / "navindex", ROOT / "adapters" / "navindex_adapters", ROOT / "eval" / "navindex_eval"]
SOURCE_ROOTS = [ROOT, *PACKAGES, *(package.parent for package in PACKAGES[1:]), PACKAGES[1] / "ann_benchmarks"]
SOURCE_FOLDERS = {path.name for root in SOURCE_ROOTS for path in root.iterdir() if path.is_dir()} - {".venv"}
IN_OTHER_PROJECTS = {"create_dataset.py", "ann_benchmarks/algorithms/navindex/", "vibe/algorithms/navindex/", "images/"}


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def prose(text):
    return re.sub(r"^ *```.*?^ *```", "", text, flags=re.DOTALL | re.MULTILINE)


def run_examples(text):
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert any("assert" in example for example in examples)
    exec("\n".join(examples), {})


@pytest.mark.parametrize(
    "page",
    [
        "README",
        "docs/guide",
        "docs/research/algorithms",
        *(f"docs/recipes/{name}" for name in ("hnswlib", "methods", "recommender")),
    ],
)
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(read(f"{page}.md"))


@pytest.mark.tutorial
def test_the_tutorial_runs_with_the_real_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(read("docs/tutorial.md"))


@pytest.mark.parametrize("package", ["sklearn", "scanpy", "umap"])
def test_the_recipes_for_neighbour_graphs_run_with_the_real_packages(package):
    pytest.importorskip(package)
    common, *others = re.split("(?i)^## (?=scanpy|umap)", read("docs/recipes/neighbors.md"), flags=re.MULTILINE)
    own = [section for section in others if section.lower().startswith(package)]
    assert len(own) == (package != "sklearn")
    run_examples("".join([common, *own]))


def test_the_users_pages_stay_short():
    pages = [page for page in PAGES if re.match("README|docs/(guide|tutorial|recipes)", page)]
    assert len(pages) > 3 and sum(len(read(page).split()) for page in pages) < 12_000


def anchors(text):
    """As GitHub makes them from headings."""
    titles = re.findall(r"^#+ (.*)", prose(text), re.MULTILINE)
    counts = Counter(re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{name}-{repeat}" if repeat else name for name, count in counts.items() for repeat in range(count)}


def broken_links(page, text):
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)", prose(text)):
        path, _, anchor = link.partition("#")
        file = (ROOT / page).parent / path if path else ROOT / page
        if not file.exists() or (anchor and anchor not in anchors(read(file))):
            yield link


def missing_paths(text):
    """A code span is a source path if it names a Python file or a folder, or starts in a folder of the tree."""
    for path in re.findall(r"`([\w.-]+(?:/[\w.-]*)*)`", prose(text)):
        is_source = path.endswith((".py", "/")) or ("/" in path and path.split("/")[0] in SOURCE_FOLDERS)
        if is_source and path not in IN_OTHER_PROJECTS and not any((root / path).exists() for root in SOURCE_ROOTS):
            yield path


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert list(broken_links(page, read(page))) == []


@pytest.mark.parametrize("page", PAGES)
def test_every_source_path_exists(page):
    assert list(missing_paths(read(page))) == []


def test_a_broken_link_anchor_or_path_is_noticed():
    links = "[a](gone.md) [b](reference.md#gone) [c](#gone) [d](reference.md#verify-1) [e](#search) [f](https://a.org)"
    assert list(broken_links("docs/reference.md", links)) == ["gone.md", "reference.md#gone", "#gone"]
    paths = "`simd/dot.py` `simd/` `.ci/gone` `kernels/dot.py` `.ci/run` `rows.npy` `M/2`"
    assert list(missing_paths(paths)) == ["simd/dot.py", "simd/", ".ci/gone"]


def test_every_page_that_the_source_names_exists():
    files = [file for package in PACKAGES for file in package.rglob("*.py")]
    named = {page for file in files for page in re.findall(r"\bdocs/[\w/-]+\.md", read(file))}
    assert named and named - set(PAGES) == set()


def test_the_architectures_picture_has_the_librarys_folders():
    picture = read("docs/internals/architecture.md").split("```")[1]
    folders = {file.parent.name for file in (ROOT / "navindex").glob("*/__init__.py")}
    assert set(re.findall(r"(\w+)/", picture)) == folders
