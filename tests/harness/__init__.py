"""Runs real SPDK processes for the tests and the benchmarks. Needs only the standard library."""
