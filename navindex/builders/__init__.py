"""The builds that scale, and the table of all methods."""
