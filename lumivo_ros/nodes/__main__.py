"""`python -m lumivo_ros.nodes NAME [--ros-args ...]` is `ros2 run lumivo_ros NAME`."""

import sys

from lumivo_ros.nodes.runtime.executables import main

main(sys.argv[1], sys.argv[2:])
