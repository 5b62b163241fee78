"""The test of each sensor against the others."""
