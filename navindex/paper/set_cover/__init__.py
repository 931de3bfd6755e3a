"""Set cover on listed sets: greedy, and as an integer program."""
