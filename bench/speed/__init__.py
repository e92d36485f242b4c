"""The speed benchmarks behind bench/run.py."""
