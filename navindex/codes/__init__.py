"""Quantised copies of the rows: bounded 8-bit codes, and the small codes that searches walk on."""
