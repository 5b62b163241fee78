"""The autopilot link, against pymavlink's own parser."""

import math
import select
import socket

import numpy as np
import pytest
from fake_links import Terminal, Wire
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation
from vehicle_states import vehicle_state

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.control.stage import Controller
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.link.autopilot import AutopilotLink
from lumivo_ros.link.ports import open_port
from lumivo_ros.messages import Status
from lumivo_ros.sim.closed_loop.model_autopilot import SAFE_PARAMETERS
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.rigs import simulated_rig
from lumivo_ros.vehicle.airframe import about_z
from lumivo_ros.vehicle.commands import AutopilotStatus, Command, Refused, Request

SECOND, WEIGHT = 10**9, 1.568 * 9.81
PX4, ARDUPILOT, ARMED = 12, 3, 128
HALF = math.sqrt(0.5)


class Firmware:
    """Talks to a link through a wire in memory."""

    def __init__(self, settings=None, rig=None):
        self.wire, self.mav = Wire(), mavlink.MAVLink(None, 1, 1)
        self.link = AutopilotLink(rig or euroc_rig(), settings or Settings(), self.wire)

    def say(self, kind, *fields):
        self.wire.incoming += getattr(self.mav, f"{kind}_encode")(*fields).pack(self.mav)

    def greet(self, roll=0.0, pitch=0.0, yaw=0.0, kind=PX4, base=ARMED, mode=6 << 16, **changed):
        self.say("heartbeat", mavlink.MAV_TYPE_HEXAROTOR, kind, base, mode, 4)
        self.say("attitude", 0, roll, pitch, yaw, 0, 0, 0)
        self.say("extended_sys_state", 0, mavlink.MAV_LANDED_STATE_ON_GROUND)
        for name, value in (SAFE_PARAMETERS["px4" if kind == PX4 else "copter"] | changed).items():
            type_ = 6 if isinstance(value, int) else 9  # INT32, REAL32
            if kind == PX4 and type_ == 6:
                value = float(np.int32(value).view(np.float32))
            self.say("param_value", name.encode(), value, type_, 1, 0)

    def heard(self, kind=None):
        data, self.wire.sent = b"".join(self.wire.sent), []
        return [m for m in self.mav.parse_buffer(data) or [] if kind in (None, m.get_type())]


def test_odometry_worked_out_on_paper():
    """Nose to the left of odom's x, moving along odom's x and up, rolling and turning left."""
    firmware = Firmware()
    state = vehicle_state(
        5 * SECOND, (1, 2, 3), about_z(np.pi / 2), (1, 0, 0.5), (0.1, 0.2, 0.3), resets=258
    )
    state.covariance[:] = np.diag([1, 2, 3, 4, 5, 6, 7, 8, 9]) * 1e-4
    state.covariance[0, 1] = state.covariance[1, 0] = 0.5e-4
    state.covariance[1, 5] = state.covariance[5, 1] = 0.25e-4
    firmware.link.push_state(state)
    firmware.link.poll(5 * SECOND)
    (m,) = firmware.heard("ODOMETRY")
    assert (m.get_srcSystem(), m.get_srcComponent(), m.get_msgbuf()[0]) == (1, 197, 0xFD)
    assert (m.time_usec, m.frame_id, m.child_frame_id, m.estimator_type) == (5_000_000, 20, 12, 3)
    assert (m.x, m.y, m.z) == (1, -2, -3)
    assert m.q == pytest.approx([HALF, 0, 0, -HALF])
    assert (m.vx, m.vy, m.vz) == pytest.approx((0, 1, -0.5), abs=1e-6)  # odom's x is to its right
    assert (m.rollspeed, m.pitchspeed, m.yawspeed) == pytest.approx((0.1, -0.2, -0.3))
    pose = [1, -0.5, 0, 0, 0, 0, 2, 0, 0, 0, 0.25, 3, 0, 0, 0, 4, 0, 0, 5, 0, 6]
    assert np.array(m.pose_covariance) * 1e4 == pytest.approx(pose, abs=1e-5)
    assert np.array(m.velocity_covariance)[[0, 6, 11]] * 1e4 == pytest.approx([8, 7, 9])
    assert (m.reset_counter, m.quality) == (2, 90)


def test_attitude_target_worked_out_on_paper():
    """The autopilot faces east while we face our x. Nose down is a negative pitch to it."""
    firmware = Firmware(load_settings(overrides=["link.autopilot.hover_throttle=0.4"]))
    firmware.link.push_state(vehicle_state(SECOND))
    firmware.greet(yaw=np.pi / 2)
    nose_down = Rotation.from_euler("y", 20, degrees=True).as_matrix()
    firmware.link.push_command(Command(SECOND, nose_down, 1.5 * WEIGHT))
    firmware.link.poll(SECOND)
    (m,) = firmware.heard("SET_ATTITUDE_TARGET")
    c, s = HALF * math.cos(math.radians(10)), HALF * math.sin(math.radians(10))
    assert m.q == pytest.approx([c, s, -s, c], abs=1e-6)
    assert (m.type_mask, m.target_system, m.target_component, m.time_boot_ms) == (7, 1, 1, 1000)
    assert m.thrust == pytest.approx(0.6)


def test_a_reset_of_our_yaw_leaves_the_autopilots_target_where_it_was():
    firmware = Firmware()
    firmware.link.push_state(vehicle_state(SECOND))
    firmware.greet()
    firmware.link.poll(SECOND)
    firmware.link.push_state(vehicle_state(SECOND + 1, R=about_z(2.0), resets=1))
    firmware.link.push_command(Command(SECOND + 1, about_z(2.0), WEIGHT))
    firmware.link.poll(SECOND + 1)
    assert firmware.heard("SET_ATTITUDE_TARGET")[0].q == pytest.approx([1, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "base", "mode", "armed", "offboard"),
    [
        (PX4, ARMED | 1, 6 << 16, True, True),
        (PX4, ARMED | 1, 3 << 16, True, False),
        (PX4, 1, 4 << 16 | 6 << 24, False, False),
        (ARDUPILOT, ARMED | 1, 4, True, True),
        (ARDUPILOT, 1, 20, False, True),
        (ARDUPILOT, ARMED | 1, 5, True, False),
    ],
)
def test_modes(kind, base, mode, armed, offboard):
    firmware = Firmware()
    firmware.link.push_state(vehicle_state(0))
    firmware.greet(kind=kind, base=base, mode=mode)
    status = firmware.link.poll(0)
    assert (status.connected, status.armed, status.offboard) == (True, armed, offboard)
    assert not status.problem and not firmware.link.poll(3 * SECOND).connected


@pytest.mark.parametrize("step_ns", [3600 * SECOND, -5 * SECOND])
def test_a_step_of_the_clock_is_no_silence_and_hides_none(step_ns):
    firmware = Firmware()
    firmware.link.push_state(vehicle_state(0))
    firmware.greet()
    for t_ns in range(0, 3 * SECOND, SECOND // 50):
        status = firmware.link.poll(t_ns + step_ns * (t_ns > SECOND))
        assert status.connected == (not status.problem) == (t_ns <= 2.5 * SECOND)


def test_a_tilt_that_the_autopilot_does_not_share_keeps_the_controller_off():
    firmware, controller = Firmware(), Controller(euroc_rig(), Settings(), under_autopilot=True)
    for t_ns in range(0, SECOND, 50_000_000):
        firmware.link.push_state(vehicle_state(t_ns))
        controller.push_state(vehicle_state(t_ns))
        firmware.greet(pitch=0.35)
        controller.push_autopilot(firmware.link.poll(t_ns))
        controller.step(t_ns)
    with pytest.raises(Refused, match="tilt differs by 20 degrees"):
        controller.request(Request.TAKE_OFF, t_ns)


@pytest.mark.parametrize("status", [Status.STARTING, Status.SCALE_UNKNOWN, Status.LOST])
def test_a_pose_that_is_not_to_be_trusted_is_not_sent(status):
    firmware = Firmware()
    firmware.link.push_state(vehicle_state(0, status=status))
    firmware.link.poll(0)
    heard = {m.get_type(): m for m in firmware.heard()}
    assert set(heard) == {"HEARTBEAT", "TIMESYNC"}
    assert heard["HEARTBEAT"].system_status == mavlink.MAV_STATE_CRITICAL


def test_nothing_old_is_sent_again():
    firmware = Firmware()
    firmware.link.push_state(vehicle_state(0))
    firmware.link.push_command(Command(0, np.eye(3), WEIGHT))
    for t_ns in range(0, SECOND, 10**7):
        firmware.greet()
        firmware.link.poll(t_ns)
    kinds = [m.get_type() for m in firmware.heard()]
    assert kinds.count("ODOMETRY") == kinds.count("SET_ATTITUDE_TARGET") == 1


def test_time_sync_both_ways():
    firmware = Firmware()
    firmware.say("timesync", 0, 777)
    firmware.link.poll(9 * SECOND)
    assert [(m.tc1, m.ts1) for m in firmware.heard("TIMESYNC")] == [
        (9 * SECOND, 777),
        (0, 9 * SECOND),
    ]
    firmware.say("timesync", 555, 9 * SECOND)
    firmware.link.poll(9 * SECOND + 4_000_000)
    assert firmware.link.round_trip_s == pytest.approx(0.004) and not firmware.heard()


def test_rates_over_a_damaged_serial_line_that_is_unplugged(tmp_path, caplog):
    terminal, firmware, rng = Terminal(tmp_path / "tty"), Firmware(), np.random.default_rng(0)
    settings = load_settings(overrides=[f"link.autopilot.port={terminal.path}:921600"])
    link, received = AutopilotLink(euroc_rig(), settings), b""
    status = AutopilotStatus()
    for tick in range(1200):
        t_ns, plugged = tick * 5_000_000, not 200 <= tick < 400
        if tick in (200, 400):
            (terminal.plug_in if plugged else terminal.unplug)()
        if plugged and tick % 10 == 0:
            firmware.greet()
            terminal.write(b"\xfd" + rng.bytes(rng.integers(20)) + firmware.wire.read(t_ns))
        link.push_state(vehicle_state(t_ns))
        link.push_command(Command(t_ns, np.eye(3), WEIGHT, lease=status.lease))
        status = link.poll(t_ns)
        data = terminal.read() if plugged else b""
        received += data * (tick >= 600)
    link.close()
    terminal.unplug()
    kinds = [m.get_type() for m in firmware.mav.parse_buffer(received)]
    counts = [kinds.count(kind) for kind in ("HEARTBEAT", "ODOMETRY", "SET_ATTITUDE_TARGET")]
    assert counts == pytest.approx([3, 90, 150], abs=1)
    assert status.offboard and caplog.text.count("trying again") == 1


@pytest.mark.parametrize("kind", ["udpin", "udpout"])
def test_udp_on_loopback(kind):
    firmware = Firmware()
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.settimeout(10)
        peer.bind(("127.0.0.1", 0))
        address = peer.getsockname()
        if kind == "udpin":
            with socket.socket(type=socket.SOCK_DGRAM) as probe:
                probe.bind(("127.0.0.1", 0))
                address = probe.getsockname()
        port = open_port(f"{kind}:127.0.0.1:{address[1]}", "link.autopilot.port")
        link = AutopilotLink(euroc_rig(), Settings(), port)
        link.poll(0)
        address = address if kind == "udpin" else peer.recvfrom(999)[1]
        firmware.greet()
        peer.sendto(firmware.wire.read(0), address)
        select.select([port._socket], [], [], 10)
        link.push_state(vehicle_state(SECOND, (4, 0, 0)))
        assert link.poll(SECOND).armed
        while (m := firmware.mav.parse_buffer(peer.recv(999))[0]).get_type() != "ODOMETRY":
            pass
        assert m.x == 4
        link.close()


@pytest.mark.parametrize(
    "address", ["", "/dev/ttyUSB0", "/dev/ttyUSB0:fast", "tcp:127.0.0.1:1", "udpin:127.0.0.1:70000"]
)
def test_a_bad_port_names_its_setting(address):
    with pytest.raises(SettingsError, match=r"link\.autopilot\.port"):
        AutopilotLink(euroc_rig(), load_settings(overrides={"link.autopilot.port": address}))


@pytest.mark.parametrize("model", ["px4", "copter"])
def test_a_flight_through_mavlink_with_another_north_never_arms_or_changes_mode(model):
    """The autopilot's north is 130 degrees from the world's x, and its hover throttle is wrong."""
    plan = Plan("circle", 5, gust_m_s=2, autopilot=True, model=model)
    loop, estimator = modelled_loop(plan, Settings())
    loop.autopilot.model.hover_throttle, commands = 0.45, set()
    while loop.ending is None:
        loop.tick()
        commands |= {m.command for m in loop.autopilot.port.received if hasattr(m, "command")}
    paths = loop.log.paths(*estimator.first_pose)
    assert loop.ending.value == "finished" and paths.truth.positions[-1, 1] > 1
    assert paths.tracking_errors_m.max() < 0.1
    assert commands == {mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAV_CMD_REQUEST_MESSAGE}


@pytest.mark.parametrize(
    ("kind", "name", "value", "advice"),
    [
        (ARDUPILOT, "GUID_OPTIONS", 5, "13; at 5, thrust is read as a rate of climb"),
        (ARDUPILOT, "GUID_TIMEOUT", 3.0, "0.5"),
        (ARDUPILOT, "VISO_QUAL_MIN", 0, "51"),
        (ARDUPILOT, "EK3_SRC1_POSZ", 6, "1"),
        (ARDUPILOT, "RC8_OPTION", 31, "81"),
        (PX4, "MAV_FWDEXTSP", 0, "1"),
        (PX4, "COM_OF_LOSS_T", 5.0, "0.5"),
        (PX4, "COM_OBL_RC_ACT", 7, "1; at 7"),
        (PX4, "EKF2_HGT_REF", 3, "0"),
    ],
)
def test_an_unsafe_parameter_is_named_with_the_value_to_set(kind, name, value, advice):
    firmware = Firmware()
    firmware.link.push_state(vehicle_state(0))
    firmware.greet(kind=kind, **{name: value})
    assert firmware.link.poll(0).problem.startswith(f"set {name} to {advice}")
    firmware.greet(kind=kind)
    assert not firmware.link.poll(1).problem


def test_copters_angle_boost_is_taken_out_and_no_hand_back_is_warned_of():
    firmware = Firmware()
    firmware.link.push_state(vehicle_state(0))
    firmware.greet(kind=ARDUPILOT, mode=20)
    leaning = Rotation.from_euler("y", 60, degrees=True).as_matrix()
    firmware.link.push_command(Command(0, leaning, 2 * WEIGHT))
    assert "hand_back" in firmware.link.poll(0).warning
    assert firmware.heard("SET_ATTITUDE_TARGET")[0].thrust == pytest.approx(0.5)


def test_only_a_multirotors_own_heartbeat_counts():
    firmware = Firmware()
    firmware.greet(kind=ARDUPILOT, mode=4)
    firmware.mav.srcComponent = mavlink.MAV_COMP_ID_GIMBAL
    firmware.say("heartbeat", mavlink.MAV_TYPE_GIMBAL, ARDUPILOT, 0, 0, 4)
    assert firmware.link.poll(0).offboard
    firmware.mav.srcComponent = 1
    for vehicle in (mavlink.MAV_TYPE_FIXED_WING, mavlink.MAV_TYPE_GROUND_ROVER):
        firmware.say("heartbeat", vehicle, ARDUPILOT, ARMED, 4, 4)
        status = firmware.link.poll(1)
        assert not status.offboard and "no multirotor" in status.problem


def test_odometry_is_slowed_where_it_would_be_forwarded_to_a_ground_station(caplog):
    firmware = Firmware()
    firmware.mav.srcSystem = 255
    for t_ns in range(0, 2 * SECOND, SECOND // 200):
        firmware.say("heartbeat", mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 4)
        firmware.link.push_state(vehicle_state(t_ns))
        firmware.link.poll(t_ns)
    assert len(firmware.heard("ODOMETRY")) == pytest.approx(20, abs=1)
    assert caplog.text.count("SERIALn_OPTIONS to 1024") == 1


@pytest.mark.parametrize("sensors", ["stereo,imu", "stereo,imu,baro,range"])
def test_the_barometer_and_the_range_finder_are_asked_for_and_heard_if_the_rig_has_them(sensors):
    firmware, down, ahead = Firmware(rig=simulated_rig(sensors)), 25, 0
    firmware.greet()
    firmware.say("scaled_pressure", 0, 965.5, 0.0, 2000)
    for centimetres, way, quality in (
        (150, down, 0),
        (90, ahead, 0),
        (1200, down, 90),
        (7, down, 1),
    ):
        rest = 0, 0, 0, [0] * 4, quality
        firmware.say("distance_sensor", 0, 5, 1200, centimetres, 0, 0, way, *rest)
    firmware.link.poll(SECOND)
    asked = {m.param1 for m in firmware.heard("COMMAND_LONG")} & {29, 132}
    heard = [(role, value) for role, _, value in firmware.link.take_heights()]
    expected = [("baro", 96_550.0), ("range", 1.5), ("range", math.inf), ("range", math.inf)]
    assert (asked, heard) == (({29, 132}, expected) if "baro" in sensors else (set(), []))
