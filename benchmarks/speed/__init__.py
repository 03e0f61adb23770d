"""Timings of hqte beside its peers; run with ``python -m benchmarks.speed``."""
