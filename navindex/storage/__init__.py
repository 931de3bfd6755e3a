"""What an index holds, in memory and on disk."""
