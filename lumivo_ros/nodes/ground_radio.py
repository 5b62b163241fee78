"""The radio node on the ground: goals and requests up, telemetry down."""

import time

import numpy as np
from nav_msgs.msg import Odometry
from std_msgs.msg import String

from lumivo_ros.link.radio import GroundRadio
from lumivo_ros.nodes.inputs.orders import Order, OrderDesk, mode_text, obey
from lumivo_ros.nodes.radio import POLL_S, contact
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import Component
from lumivo_ros.nodes.runtime.conversions import header, pose, vector
from lumivo_ros.nodes.runtime.health import Health
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.vehicle.commands import Refused, Request, Telemetry


class GroundRadioComponent(Component):
    name = "ground_radio"

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._stage = GroundRadio(self.settings)
        self._odometry, self._mode = map(node.advertise, (topics.RADIO_ODOMETRY, topics.RADIO_MODE))
        self._last: Telemetry | None = None
        goal, route = topics.RADIO_GOAL, topics.RADIO_TRAJECTORY
        OrderDesk(node, goal, route, self._obey)
        node.every(POLL_S, lambda: self._poll(node.now_ns()))

    def report(self) -> Health:
        health = contact(self._stage.heard_ns, self.node)
        if (last := self._last) is not None:
            health.values.update(status=last.status.value, mode=last.mode.value, resets=last.resets)
        return health

    def close(self) -> None:
        self._stage.close()

    def _obey(self, order: Order) -> None:
        """A request's caller waits for the controller's answer, while the radio goes on."""
        t_ns, begun_ns = self.node.now_ns(), time.monotonic_ns()  # /clock is not heard meanwhile
        obey(self._stage, order, t_ns)
        while self._stage.is_waiting:
            time.sleep(POLL_S)
            self._poll(t_ns + time.monotonic_ns() - begun_ns)
        if isinstance(order, Request) and self._stage.failure:
            raise Refused(self._stage.failure)

    def _poll(self, t_ns: int) -> None:
        for news in self._stage.poll(t_ns):
            last, self._last = self._last, news
            if last is None or (last.mode, last.fault) != (news.mode, news.fault):
                self._mode.publish(String(data=mode_text(news.mode, news.fault)))
            if news.status.has_pose:
                self._odometry.publish(self._message(news))

    def _message(self, news: Telemetry) -> Odometry:
        ros, frame = self.settings.ros, self.node.names.frame
        message = Odometry(
            header=header(news.t_ns, frame(ros.odom_frame)), child_frame_id=frame(ros.base_frame)
        )
        message.pose.pose = pose(news.R_odom_vehicle, news.position)
        message.pose.covariance = np.diag([news.sigma_m**2 / 3] * 3 + [0.0] * 3).flatten()
        message.twist.twist.linear = vector(news.R_odom_vehicle.T @ news.velocity)
        return message
