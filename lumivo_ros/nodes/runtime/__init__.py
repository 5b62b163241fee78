"""What every node stands on: its process, parameters, topics and health."""
