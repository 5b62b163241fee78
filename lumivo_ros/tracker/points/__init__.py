"""Landmarks: detection, search, depth filters and the start from two views (Forster 2014)."""
