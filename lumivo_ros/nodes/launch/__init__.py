"""Which processes run, under `ros2 launch` and `lumivo up`."""
