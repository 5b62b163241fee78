"""The barometer and the range finder, which hold the height while no camera does."""
