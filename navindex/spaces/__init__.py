"""Where distances come from: vectors, a matrix or a callable."""
