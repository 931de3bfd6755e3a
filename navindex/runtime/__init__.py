"""How kernels are compiled and run: compile policy, threads, memory and progress."""
