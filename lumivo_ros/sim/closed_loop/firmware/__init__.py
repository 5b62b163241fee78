"""Flights under a software-in-the-loop build of ArduCopter or PX4."""
