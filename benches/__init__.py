"""Benchmarks and profile training. docs/performance.md describes the method."""
