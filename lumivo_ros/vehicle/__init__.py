"""The airframe, and what goes into and comes out of the controller."""
