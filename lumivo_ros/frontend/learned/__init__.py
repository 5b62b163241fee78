"""Learned points (Xu et al. 2022, III-A and III-D)."""
