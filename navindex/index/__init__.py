"""The index: its state, how that is brought up to date, searched and saved."""
