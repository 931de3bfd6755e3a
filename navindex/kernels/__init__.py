"""What kernels are written with: vector types, instructions and a sorted pool."""
