"""Measurements of the service beside its peers. Run `python -m benchmarks --help`."""
