"""The benchmarks in front of a hard disk that seeks."""
