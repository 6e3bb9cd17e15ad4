"""The steps of benchmarks/accept.py."""
