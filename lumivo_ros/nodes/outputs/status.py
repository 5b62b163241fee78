"""Says whether the pose can be trusted: on a latched topic, in the log and in the diagnostics."""

import logging

from std_msgs.msg import String

from lumivo_ros.messages import Status
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.health import ERROR, OK, WARN, Health
from lumivo_ros.nodes.runtime.node import ComponentNode

log = logging.getLogger(__name__)

_LOG_LEVELS = {OK: logging.INFO, WARN: logging.WARNING, ERROR: logging.ERROR}


class StatusOutput:
    def __init__(self, node: ComponentNode) -> None:
        self._node, self._publisher = node, node.advertise(topics.STATUS)
        self.status, self.reason = Status.STARTING, "no pose yet"
        self._publisher.publish(String(data=self.text))

    @property
    def text(self) -> str:
        return f"{self.status.value}: {self.reason}" if self.reason else self.status.value

    @property
    def level(self) -> int:
        """Tracking has a reason only while a sensor is set aside."""
        if self.status is Status.LOST:
            return ERROR
        return OK if self.status is Status.TRACKING and not self.reason else WARN

    def update(self, status: Status, reason: str) -> None:
        if status is self.status and reason == self.reason:
            return
        self.status, self.reason = status, reason
        self._publisher.publish(String(data=self.text))
        log.log(_LOG_LEVELS[self.level], "the status is %s", self.text, extra={"always": True})
        # At once, or a loss between two of the regular reports would not show there.
        self._node.diagnose({"tracker": self.health()})

    def health(self) -> Health:
        return Health(self.level, self.text)
