"""Where the steps of a proof run: on threads, through a checkpoint or on a cluster."""
