"""The tuned numbers of the kernel compiler and its cache. None of them changes a kernel's code."""

# CPU seconds that a process spends in NumPy stand-ins before it starts compiling the scan kernels in the background.
# Below this, kernels would save less than Python takes to start, so a tiny program starts no process.
MAX_STAND_IN_SECONDS = 0.1
# Memory allowed for each compile worker. A worker needs under half of it, and the rest is left for the program.
BYTES_PER_WORKER = 1 << 30
# How often a process that waits for workers looks for finished kernels. A kernel takes seconds to compile.
POLL_SECONDS = 0.1
# The size of the cache, beyond which the least recently used files go. It holds several releases' kernels for every
# instruction set.
MAX_CACHE_BYTES = 64 << 20
# A lock or temporary file this old was left by a killed process. A kernel's time of last use is also updated only this
# often, so that most starts write nothing.
STALE_SECONDS = 86_400
