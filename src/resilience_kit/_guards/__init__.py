"""The guards. Each states its rule once, as a flow that does no I/O of its own."""
