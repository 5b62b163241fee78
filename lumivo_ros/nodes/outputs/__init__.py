"""From the stages' results to ROS's topics."""
