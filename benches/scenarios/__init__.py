"""One module per scenario. Each has a `run` that prints a table or raises `Failure`."""
