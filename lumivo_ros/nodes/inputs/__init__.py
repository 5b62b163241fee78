"""From ROS's topics to the stages' plain data."""
