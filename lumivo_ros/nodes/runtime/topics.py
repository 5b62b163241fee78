"""Every topic and service of the nodes. Relative names lie under /lumivo."""

import importlib
from dataclasses import dataclass
from typing import Any

CODEC = "sensor_msgs/msg/PointCloud2"


@dataclass(frozen=True)
class Topic:
    name: str
    type: str
    meaning: str
    depth: int = 10
    latched: bool = False
    reliable: bool = True

    @property
    def hidden(self) -> bool:
        """By ROS's rule, which keeps it out of `ros2 topic list` and `ros2 bag record -a`."""
        return any(token.startswith("_") for token in self.name.split("/"))

    @property
    def ros_type(self) -> Any:
        module, _, name = self.type.replace("/", ".").rpartition(".")
        return getattr(importlib.import_module(module), name)


ODOMETRY = Topic("odometry", "nav_msgs/msg/Odometry", "base_link in odom, at the IMU's rate", 50)
ODOMETRY_CAMERA = Topic(
    "odometry_camera", "nav_msgs/msg/Odometry", "The same for each frame, with the image's stamp"
)
POSE = Topic("pose", "geometry_msgs/msg/PoseWithCovarianceStamped", "base_link in map, each frame")
STATUS = Topic("status", "std_msgs/msg/String", "The estimator's status, and its reason", 1, True)
INITIAL_POSE = Topic(
    "initialpose", POSE.type, "In, also from beside `lumivo`: as `set_pose`; z = 0 keeps the height"
)
PATH = Topic("path", "nav_msgs/msg/Path", "The flight so far, thinned", 1)
LANDMARKS = Topic("landmarks", "sensor_msgs/msg/PointCloud2", "Thinned, with their grey values", 1)
LINES = Topic("lines", "visualization_msgs/msg/Marker", "Line landmarks", 1)
LOOPS = Topic("loops", "visualization_msgs/msg/MarkerArray", "Known places and closed loops", 1)
OVERLAY = Topic(
    "overlay/compressed", "sensor_msgs/msg/CompressedImage", "Patches, gains and landmarks", 1
)
READY = Topic("ready", "std_msgs/msg/Bool", "True once sync listens to the sensors", 1, True)
DIAGNOSTICS = Topic(
    "/diagnostics", "diagnostic_msgs/msg/DiagnosticArray", "Status, rates, drops and latency"
)
TF = Topic("/tf", "tf2_msgs/msg/TFMessage", "map -> odom -> base_link", 100)
CLOCK = Topic("/clock", "rosgraph_msgs/msg/Clock", "From the player and the simulator")

GOAL = Topic("goal", "geometry_msgs/msg/PoseStamped", "In: in odom or map; z = 0 keeps the height")
TRAJECTORY = Topic(
    "trajectory", "trajectory_msgs/msg/MultiDOFJointTrajectory", "In: a trajectory to follow"
)
ATTITUDE = Topic("command/attitude", "geometry_msgs/msg/QuaternionStamped", "base_link in odom")
THRUST = Topic("command/thrust", "geometry_msgs/msg/Vector3Stamped", "In N, along base_link's z")
MOTORS = Topic("command/motors", "sensor_msgs/msg/JointState", "Rotor speeds in rad/s")
MODE = Topic("mode", "std_msgs/msg/String", "The controller's mode, and any fault", 1, True)
TRUTH = Topic("truth", "geometry_msgs/msg/PoseStamped", "The simulator's true base_link in odom")
RADIO_GOAL = Topic("radio/goal", GOAL.type, "In, on the ground: goes up by radio")
RADIO_TRAJECTORY = Topic("radio/trajectory", TRAJECTORY.type, "In, on the ground: likewise")
RADIO_ODOMETRY = Topic("radio/odometry", ODOMETRY.type, "On the ground: the radio's telemetry")
RADIO_MODE = Topic("radio/mode", MODE.type, "On the ground: the mode, by radio", 1, True)

RIG = Topic("_internal/rig", CODEC, "sync to all: the calibration", 1, True)
STAGE = Topic("_internal/stage", CODEC, "Each stage to sync: how far it has started", 10, True)
FRAME = Topic("_internal/frame", CODEC, "sync to tracker")
FRAME_TO_MATCH = Topic("_internal/frame_to_match", CODEC, "sync to frontend, unless that rests")
IMU = Topic("_internal/imu", CODEC, "sync to tracker: samples between frames", 100, reliable=False)
PRIOR = Topic("_internal/prior", CODEC, "frontend to tracker")
DONE = Topic("_internal/done", CODEC, "tracker to sync: the frame that it finished", 10, True)
KEYFRAME = Topic("_internal/keyframe", CODEC, "tracker to backend and mapper")
WINDOW = Topic("_internal/window", CODEC, "backend to tracker, sync and mapper", 4, True)
LOOP_CORRECTION = Topic("_internal/loop_correction", CODEC, "mapper to tracker", 1, True)
CORRECTION = Topic(
    "_internal/correction", CODEC, "tracker to controller and mapper: map -> odom", 1, True
)
STATE = Topic("_internal/state", CODEC, "tracker to controller and links", 2)
COMMAND = Topic("_internal/command", CODEC, "controller to autopilot", 2)
AUTOPILOT = Topic("_internal/autopilot", CODEC, "autopilot to controller", 1)
ORDER = Topic("_internal/order", CODEC, "radio to controller")
ANSWER = Topic("_internal/answer", CODEC, "controller to radio: its mode and answers", 4, True)

TOPICS = [value for value in list(globals().values()) if isinstance(value, Topic)]

SET_POSE = "set_pose"
SERVICES = {
    "reset": "Let go of the landmarks, and start again from the last pose",
    SET_POSE: "Move `map -> odom` so that base_link is at `initial_pose`; leave `map` empty",
    "save_map": "Write the map to `mapper.save`",
    "engage": "Take over in the air, and hold",
    "take_off": "Climb from the ground, and hold",
    "hold": "Stop where the vehicle is",
    "land": "Land where the vehicle is",
    "disengage": "Stop commanding, at once",
}
"""All but `set_pose` are Triggers. The ground's radio offers the last five under radio/."""
