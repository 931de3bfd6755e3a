"""Searches over the graph, and exact scans."""
