"""All that reaches into numba's internals. Look here first when a new numba breaks something."""
