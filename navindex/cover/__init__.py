"""Set cover: greedy, by membership queries, as an integer program and as a linear one."""
