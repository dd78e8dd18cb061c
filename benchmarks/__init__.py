"""What the kit costs, beside the packages that it replaces. Run with `make bench`."""
