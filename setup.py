"""One description of the package for both pip and colcon."""

import subprocess
import sys
from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "lumivo_ros"
MANIFEST = ElementTree.parse("package.xml")
ROS_WHEELS = (
    "rclpy[fastrtps]",
    "diagnostic-msgs",
    "nav-msgs",
    "sensor-msgs",
    "std-srvs",
    "trajectory-msgs",
    "visualization-msgs",
    # The rest are for tools/make_tf2_msgs.py.
    "ament-cmake",
    "ament-cmake-gmock",
    "ament-cmake-gtest",
    "ament-cmake-include-directories",
    "ament-cmake-pytest",
    "ament-cmake-ros",
    "ament-package",
    "python-cmake-module",
    "rosidl-core-generators",
    "rosidl-default-generators",
)


def has_system_opencv() -> bool:
    """Whether this Python imports apt's OpenCV, which ROS uses and pip does not know of."""
    probe = "import importlib.util as u; print(u.find_spec('cv2').origin)"
    # -I looks past pip's build isolation, at the environment that is being installed into.
    found = subprocess.run([sys.executable, "-I", "-c", probe], capture_output=True, text=True)
    return found.stdout.startswith("/usr/lib/")


setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    license=MANIFEST.findtext("license"),
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={f"{NAME}.report": ["*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/config", sorted(glob("config/*.*"))),
        (f"share/{NAME}/config/autopilots", sorted(glob("config/autopilots/*.*"))),
        (f"share/{NAME}/config/vehicles", sorted(glob("config/vehicles/*.yaml"))),
        (f"share/{NAME}/examples/robot", sorted(glob("examples/robot/*.*"))),
        (f"share/{NAME}/launch", sorted(glob("launch/*.launch.py"))),
        (f"share/{NAME}/rviz", sorted(glob("rviz/*.rviz"))),
        # No console scripts: pip would put them on the path, where `sync` is a system command.
        (f"lib/{NAME}", sorted(glob("libexec/[a-z]*"))),
    ],
    install_requires=[
        "backports.zstd; python_version < '3.14'",
        "click>=8.0",
        "lz4",
        "matplotlib>=3.5",
        "numba>=0.60",
        "numpy>=1.22",
        "pydantic>=2.4",
        "pymavlink>=2.4.37",
        "pyserial>=3.5",
        "PyYAML>=5.4",
        "rich>=11.2",
        "rosbags>=0.11",
        "scipy>=1.8",
        # ROS's cv_bridge and apt's OpenCV are both built against NumPy 1.
        "numpy<2" if has_system_opencv() else "opencv-python-headless>=4.5",
    ],
    extras_require={
        "learned": ["onnx>=1.14", "onnxruntime>=1.16"],
        # Only for a machine without ROS; there are no such wheels for aarch64.
        "ros-wheels": [*(f"ros-jazzy-{name}" for name in ROS_WHEELS), "catkin_pkg"],
        "link": [],  # install commands that name it keep working
        "test": [
            "colcon-core",
            "colcon-python-setup-py",
            "colcon-ros",
            "evo",
            "gtsam; platform_machine != 'aarch64' or python_version >= '3.11'",
            "hypothesis",
            "import-linter>=2.0",
            "mypy",
            "pytest",
            "pytest-xdist",
            "rotorpy",
            "ruff",
            "types-PyYAML",
        ],
    },
    entry_points={"console_scripts": [f"lumivo = {NAME}.cli.main:main"]},
    zip_safe=False,
)
