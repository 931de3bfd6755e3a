import sys
import warnings

import pytest


@pytest.fixture
def undo_install():
    """Gives `import faiss` back to the real FAISS after a test that calls install()."""
    import faiss  # noqa: F401

    from navindex_adapters.faiss import options, settings

    def loaded():
        return {name: module for name, module in sys.modules.items() if name.partition(".")[0] == "faiss"}

    before = loaded()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"install\(\) came after")  # The tests themselves hold the real FAISS.
        yield
    for name in loaded():
        del sys.modules[name]
    sys.modules.update(before)
    settings.default_options = options.Options()
