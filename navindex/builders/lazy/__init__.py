"""The `lazy` method: set cover on each source's hard targets."""
