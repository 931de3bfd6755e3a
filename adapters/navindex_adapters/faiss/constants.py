"""FAISS's constants, with its values."""

METRIC_INNER_PRODUCT = 0
METRIC_L2 = 1
# An index under one of these is the real FAISS's.
METRIC_L1 = 2
METRIC_Linf = 3
METRIC_Lp = 4
METRIC_Canberra = 20
METRIC_BrayCurtis = 21
METRIC_JensenShannon = 22
METRIC_Jaccard = 23
METRIC_NaNEuclidean = 24
METRIC_GOWER = 25

Float32 = 0
Float16 = 1
UInt8 = 2
Int8 = 3

IO_FLAG_READ_ONLY = 2
IO_FLAG_MMAP_IFC = 512
IO_FLAG_MMAP = 0x646F0008
