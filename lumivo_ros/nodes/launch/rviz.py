"""The rviz file, made out for one drone."""

import atexit
import os
import tempfile
from pathlib import Path

import yaml

from lumivo_ros.nodes.runtime.environment import shipped_file
from lumivo_ros.nodes.runtime.names import Names


def rviz_file(names: Names) -> Path:
    """A copy with absolute topics, which lasts as long as this process.

    Humble's and Jazzy's compressed_image_transport throws on a topic that is shorter than the
    node's namespace, and rviz then gives up its whole file.
    """
    tree = yaml.safe_load(shipped_file("rviz/lumivo.rviz").read_text())
    manager = tree["Visualization Manager"]
    for part in (*manager["Displays"], *manager["Tools"]):
        if topic := part.get("Topic"):
            topic["Value"] = f"{names.namespace}/{topic['Value']}"
    handle, name = tempfile.mkstemp(prefix="", suffix="-lumivo.rviz")
    with os.fdopen(handle, "w") as file:
        yaml.safe_dump(tree, file, sort_keys=False)
    atexit.register(Path(name).unlink, missing_ok=True)
    return Path(name)
