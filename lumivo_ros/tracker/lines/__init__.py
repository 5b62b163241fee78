"""Straight lines (Xu et al. 2022)."""
