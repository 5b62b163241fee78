"""Direct alignment of planar patches (Kim et al. 2019)."""
