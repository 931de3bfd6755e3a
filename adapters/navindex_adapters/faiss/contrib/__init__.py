"""`faiss.contrib`: our `torch_utils`, and after it the real FAISS's modules, if it is installed."""

import os

from navindex_adapters.faiss.real import real_folders

__path__ += [os.path.join(folder, "contrib") for folder in real_folders()]
