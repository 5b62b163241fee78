"""A rig as the stages see it: a list of rectified cameras, each with its properties."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Camera, CameraRole, Rig
from lumivo_ros.geometry.stereo import RectifiedCamera


@dataclass(frozen=True, eq=False)
class RigCamera:
    index: int  # its place in the list, which names it in landmarks and observations
    role: CameraRole
    raw: Camera
    rectified: RectifiedRig  # a stereo pair shares one
    to_imu_ns: int  # added to its stamps, it gives the IMU's clock
    lead: int  # the camera whose landmarks it sees: itself, or the first of its pair
    partner: int | None = None  # the second of the pair that it leads
    thermal: bool = False  # it gives counts of heat, and freezes to correct its flat field
    synchronised: bool = True  # it has an image in every frame, taken at the frame's instant

    @property
    def pinhole(self) -> RectifiedCamera:
        return self.rectified.camera

    @property
    def is_lead(self) -> bool:
        return self.lead == self.index

    @property
    def T_body_cam(self) -> np.ndarray:
        T = self.rectified.T_body_cam.copy()
        if not self.is_lead:
            T[:3, 3] += self.pinhole.baseline_m * T[:3, 0]
        return T


@dataclass(frozen=True, eq=False)
class Optics:
    cameras: tuple[RigCamera, ...]  # the pair, the thermal one, then any others

    @property
    def first(self) -> RigCamera:
        return self.cameras[0]

    @property
    def leads(self) -> list[RigCamera]:
        """The cameras that have landmarks of their own."""
        return [camera for camera in self.cameras if camera.is_lead]

    def by_role(self, role: CameraRole) -> RigCamera | None:
        return next((camera for camera in self.cameras if camera.role == role), None)

    def pinholes(self) -> np.ndarray:
        """Each camera's focal length and centre."""
        return np.array([(c.pinhole.focal, c.pinhole.cx, c.pinhole.cy) for c in self.cameras])

    def poses(self) -> np.ndarray:
        """Each camera's T_body_cam."""
        return np.array([camera.T_body_cam for camera in self.cameras])


def rectify(rig: Rig, max_pixels: int, max_thermal_pixels: int) -> Optics:
    """The one place where the fields of a calibration become a list."""
    cameras: list[RigCamera] = []
    if rig.left:
        pair, delay_ns = RectifiedRig(rig, max_pixels), rig.camera_to_imu_ns
        cameras.append(RigCamera(0, "left", rig.left, pair, delay_ns, 0, 1 if rig.right else None))
        if rig.right:
            cameras.append(RigCamera(1, "right", rig.right, pair, delay_ns, lead=0))
    if not (rig.left or rig.thermal):
        raise CalibrationError("the rig has no camera")
    for role, camera in list(rig.cameras().items())[len(cameras) :]:
        index, thermal = len(cameras), role == "thermal"
        alone = RectifiedRig(Rig(camera), max_thermal_pixels if thermal else max_pixels)
        cameras.append(
            RigCamera(
                index,
                role,
                camera,
                alone,
                rig.shifts_ns()[role],
                lead=index,
                thermal=thermal,
                synchronised=False,
            )
        )
    return Optics(tuple(cameras))
