"""The filter, and the smoothing of its output."""
