"""The mapper's places and loops, for rviz."""

import numpy as np
from visualization_msgs.msg import Marker, MarkerArray

from lumivo_ros.mapper.results import MapUpdate
from lumivo_ros.nodes.outputs.markers import marker
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.spinning import retime
from lumivo_ros.vehicle.airframe import Mount

_SHOWN_PLACES, _SHOWN_LOOPS = 120, 60


class LoopsOutput:
    def __init__(self, node: ComponentNode) -> None:
        self._frame = node.names.frame(node.settings.ros.map_frame)
        self._publisher, self._T_map_places = node.advertise(topics.LOOPS), np.eye(4)
        self._newest: tuple[MapUpdate, Mount] | None = None
        node.listen(topics.CORRECTION, MapCorrection, self._place)
        self._node, self._timer = node, node.every(1 / node.settings.ros.view.map_hz, self._show)

    def add(self, update: MapUpdate, mount: Mount) -> None:
        self._newest = update, mount
        retime(self._timer, self._node.settings.ros.view.map_hz)

    def _place(self, correction: MapCorrection) -> None:
        self._T_map_places = correction.T_map_places

    def _show(self) -> None:
        if self._newest is None or not self._publisher.get_subscription_count():
            return
        (update, mount), T = self._newest, self._T_map_places
        R, loops = T[:3, :3] @ mount.R_level_odom, update.loops[-_SHOWN_LOOPS:]
        ends = np.stack([loops["position"], loops["place_position"]], 1).reshape(-1, 3)
        places = update.places[:: len(update.places) // _SHOWN_PLACES + 1]
        places, ends = places @ R.T + T[:3, 3], ends @ R.T + T[:3, 3]
        markers = [
            marker("places", Marker.POINTS, self._frame, places, 0.06, (0.3, 0.6, 1.0)),
            marker("loops", Marker.LINE_LIST, self._frame, ends, 0.02, (1.0, 0.3, 0.3)),
        ]
        self._publisher.publish(MarkerArray(markers=markers))
