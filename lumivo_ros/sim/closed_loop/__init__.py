"""The closed loop: a simulated vehicle flown on the estimate made from its own sensors."""
