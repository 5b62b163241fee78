"""The formats of calibration files, each read into a rig."""
