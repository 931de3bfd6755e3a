"""Vector types and instructions for kernels."""
