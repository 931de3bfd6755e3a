"""The tuned numbers of the checks. They decide time and how tight a lower bound is, and never whether it holds."""

MAX_EXAMPLES = 10  # The violations that a certificate lists: enough to debug with.
ROUTES_PER_TASK = 1024  # They take each step together, in one NumPy call.

LOWER_BOUND_TARGETS_PER_ROUND = 128  # The targets that join a source's linear program in each round.
LOWER_BOUND_ROUNDS = 8  # With 1,024 targets the bound has all but stopped rising.
RELAXATION_SETS_PER_SOLVE = 100  # The sets that join the program after each solve, which keeps it small.
RELAXATION_MAX_SOLVES = 30  # It bounds the time. The bound holds wherever the solves stop.
