"""Measures the method itself: benchmarks, the ablation, and Kim's analysis."""
