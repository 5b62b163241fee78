"""What the rest of the robot publishes on /tf, and which transforms that leaves to us."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from lumivo_ros.nodes.runtime.cdr import RawTransform
from lumivo_ros.nodes.runtime.conversions import matrix_of

_GONE_S = 3.0  # a moving transform that is not heard for so long has lost its publisher
_KEPT = 64  # of each moving transform: more than come between two frames


@dataclass(eq=False)
class _Joint:
    """What holds a frame to its parent."""

    transforms: deque[RawTransform]
    heard_s: float  # infinite if it is static

    @property
    def parent(self) -> str:
        return self.transforms[-1].parent


class FrameTree:
    def __init__(self) -> None:
        self._joints: dict[str, _Joint] = {}

    def hear(self, transform: RawTransform, static: bool, now_s: float) -> None:
        parent, child = transform.parent.lstrip("/"), transform.child.lstrip("/")
        joint = self._joints.get(child)
        if joint is None or joint.parent != parent:
            joint = self._joints[child] = _Joint(deque(maxlen=_KEPT), now_s)
        joint.transforms.append(transform._replace(parent=parent, child=child))
        joint.heard_s = np.inf if static else now_s

    def forget_silent(self, now_s: float) -> None:
        self._joints = {c: j for c, j in self._joints.items() if now_s - j.heard_s < _GONE_S}

    def obstacle(self, parent: str, child: str) -> str:
        """Why this transform would break the tree; empty if it would not."""
        if child in self._joints:
            return f"another node publishes {self._joints[child].parent} -> {child}"
        return f"{parent} already hangs from {child}" if child in self._lineage(parent) else ""

    def rigid_root(self, frame: str, below: tuple[str, ...]) -> tuple[str, np.ndarray]:
        """The highest frame that static transforms hold this one to, and its pose in this one."""
        root, T_root_frame = frame, np.eye(4)
        for parent in self._lineage(frame)[1:]:
            if parent in below or self._joints[root].heard_s < np.inf:
                break
            T_root_frame = matrix_of(self._joints[root].transforms[-1].pose) @ T_root_frame
            root = parent
        return root, np.linalg.inv(T_root_frame)

    def motion(self, parent: str, child: str) -> list[RawTransform]:
        """The last transforms between the two, if another node moves one in the other."""
        joint = self._joints.get(child)
        moving = joint is not None and joint.parent == parent and joint.heard_s < np.inf
        return list(joint.transforms) if joint and moving else []

    def _lineage(self, frame: str) -> list[str]:
        frames = [frame]
        while (joint := self._joints.get(frames[-1])) and joint.parent not in frames:
            frames.append(joint.parent)
        return frames
