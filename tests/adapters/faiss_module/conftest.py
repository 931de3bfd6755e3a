import sys

import pytest


@pytest.fixture
def undo_install():
    """Gives `import faiss` back to the real FAISS after a test that calls install()."""
    import faiss  # noqa: F401

    from navindex_adapters.faiss import settings

    def loaded():
        return {name: module for name, module in sys.modules.items() if name.partition(".")[0] == "faiss"}

    before = loaded()
    yield
    for name in loaded():
        del sys.modules[name]
    sys.modules.update(before)
    settings.default_recall = None
