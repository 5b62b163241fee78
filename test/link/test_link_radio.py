"""The radio: its two ends over pseudo-terminals, its parser and its signing."""

import hashlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymavlink.dialects.v20 import common as mavlink

pytest.importorskip("serial")

from fake_links import Air, Terminal, Wire
from vehicle_states import vehicle_state

from lumivo_ros.config import load_settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.link import radio_messages as wire
from lumivo_ros.link.packets import Codec, heartbeat, read_key
from lumivo_ros.link.radio import GroundRadio, VehicleRadio
from lumivo_ros.messages import Status
from lumivo_ros.vehicle.airframe import about_z
from lumivo_ros.vehicle.commands import Fault, Goal, Mode, Refused, Request, Route

TICK_NS, WALL_NS = 5_000_000, 1_800_000_000 * 10**9
PASSPHRASE = b"a long passphrase for the test"
KEY = hashlib.sha256(PASSPHRASE).digest()
SETPOINT = mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


class Pair:
    def __init__(self, folder, bits_per_s=16_000, spoiled=0.0, signed=False):
        (folder / "key").write_bytes(PASSPHRASE + b"\r\n")
        radio = {"bits_per_s": bits_per_s, "key_file": str(folder / "key") * signed}
        self.ends = Terminal(folder / "ground"), Terminal(folder / "vehicle")
        ground, vehicle = (
            load_settings(overrides={"link.radio": radio | {"port": f"{end.path}:57600"}})
            for end in self.ends
        )
        self.t_ns, self.orders, self.telemetry = 0, [], []
        self.ground = GroundRadio(ground, clock=lambda: WALL_NS + self.t_ns)
        self.vehicle = VehicleRadio(euroc_rig(), vehicle, clock=lambda: WALL_NS + self.t_ns)
        self.air = Air(self.ends, bits_per_s, spoiled)
        self.resets, self.refusal = 0, ""  # None for a controller that does not answer

    def run(self, seconds, stream=False, air=True):
        """A streamed goal's x is the time at which it was given."""
        for _ in range(round(seconds * 200)):
            self.t_ns += TICK_NS
            if stream and self.t_ns % 25_000_000 == 0:
                self.ground.push_goal(Goal(np.array([self.t_ns / 1e9, 0, 1])), self.t_ns)
            motion = (1, 2, 3), about_z(1), (0.5, 0, -1)
            self.vehicle.push_state(vehicle_state(self.t_ns, *motion, resets=self.resets))
            self.telemetry += self.ground.poll(self.t_ns)
            if air:
                self.air.advance(TICK_NS / 1e9)
            for order in self.vehicle.poll(self.t_ns):
                self.orders.append((self.t_ns / 1e9, order))
                if isinstance(order, Request) and self.refusal is not None:
                    self.vehicle.answer(self.vehicle.last_request, self.refusal)


@pytest.fixture
def connect(tmp_path):
    pairs = []
    yield lambda **conditions: pairs.append(Pair(tmp_path, **conditions)) or pairs[-1]
    for pair in pairs:
        for end, radio in zip(pair.ends, (pair.ground, pair.vehicle)):
            radio.close()
            end.unplug()


@pytest.mark.parametrize(
    ("bits_per_s", "signed", "hertz"),
    [(35_000, False, 40), (35_000, True, 40), (16_000, False, 22), (16_000, True, 18)],
)
def test_setpoints_keep_within_the_bit_rate_and_the_newest_wins(connect, bits_per_s, signed, hertz):
    pair = connect(bits_per_s=bits_per_s, signed=signed)
    pair.run(5, stream=True)
    assert len(pair.orders) / 5 == pytest.approx(hertz, abs=1)
    assert max(t - goal.position[0] for t, goal in pair.orders) < 0.15
    assert pair.air.longest_queue < 200 and len(pair.telemetry) >= 23
    for carried in pair.air.carried:  # pymavlink reads it all, and checks the signatures
        reader = mavlink.MAVLink(None)
        reader.signing.secret_key = KEY if signed else None
        assert max(len(m.get_msgbuf()) for m in reader.parse_buffer(carried)) <= 84


def test_telemetry_and_refusals_come_down(connect, caplog):
    pair = connect()
    pair.vehicle.push_mode(Mode.HOLDING, Fault.LINK_LOST)
    pair.vehicle.tell("the goal is outside the geofence")
    pair.run(1)
    last = pair.telemetry[-1]
    assert (last.status, last.mode, last.fault) == (Status.TRACKING, Mode.HOLDING, Fault.LINK_LOST)
    assert [*last.position, *last.velocity] == pytest.approx([1, 2, 3, 0.5, 0, -1])
    assert last.R_odom_vehicle == pytest.approx(about_z(1), abs=1e-4) and last.sigma_m == 0.017
    assert "outside the geofence" in caplog.text and pair.t_ns - pair.vehicle.heard_ns < 3e8


@pytest.mark.parametrize("signed", [False, True])
def test_over_a_bad_link_each_order_arrives_once_and_in_order(connect, signed):
    pair = connect(spoiled=0.08, signed=signed)
    for x in range(4):
        pair.ground.request(Request.TAKE_OFF, pair.t_ns)
        pair.ground.push_goal(Goal(np.array([x, 0.0, 1.0])), pair.t_ns)
        pair.run(2.5)
        pair.ground.request(Request.LAND, pair.t_ns)
        pair.run(1.5)
    heard = [getattr(order, "position", [order])[0] for _, order in pair.orders]
    assert heard == [order for x in range(4) for order in (Request.TAKE_OFF, x, Request.LAND)]
    pair.orders = []
    pair.run(4, stream=True)
    given_s = [goal.position[0] for _, goal in pair.orders]
    assert pair.air.mishaps > 20 and len(given_s) > 40 and (np.diff(given_s) > 0).all()


def test_unplugging_does_no_harm_and_old_orders_do_not_arrive_later(connect, caplog):
    pair = connect()
    pair.run(0.5)
    pair.ends[0].unplug()
    pair.ground.request(Request.TAKE_OFF, pair.t_ns)
    pair.ground.push_goal(Goal(np.ones(3)), pair.t_ns)
    pair.run(4, air=False)
    assert pair.t_ns - pair.vehicle.heard_ns > 4e9 and "not confirm the take_off" in caplog.text
    pair.ends[0].plug_in()
    pair.run(1.5)
    assert not pair.orders and pair.t_ns - pair.vehicle.heard_ns < 3e8


def test_a_route_goes_up_as_setpoints(connect):
    pair = connect()
    pair.ground.push_route(Route(np.array([0.0, 2.0]), np.array([[0, 0, 1], [1, 0, 1]])), 0)
    pair.run(3)
    assert max(goal.velocity[0] for _, goal in pair.orders) == pytest.approx(0.75, abs=0.01)
    last = pair.orders[-1][1]
    assert [*last.position, *last.velocity] == pytest.approx([1, 0, 1, 0, 0, 0])
    with pytest.raises(Refused, match="not finite"):
        pair.ground.push_goal(Goal(np.full(3, np.nan)), pair.t_ns)


@pytest.mark.parametrize(
    ("refusal", "failure"), [("", ""), ("cannot land", "cannot land"), (None, "has not answered")]
)
def test_the_ground_learns_what_became_of_a_request(connect, refusal, failure):
    pair = connect()
    pair.refusal = refusal
    pair.vehicle.tell("something else")
    pair.run(0.3)
    pair.ground.request(Request.LAND, pair.t_ns)
    while pair.ground.is_waiting:
        pair.run(0.1)
    assert failure in pair.ground.failure and bool(failure) == bool(pair.ground.failure)


def test_a_dead_controller_is_not_shown_as_flying(connect):
    pair = connect()
    pair.vehicle.push_mode(Mode.FLYING, Fault.NONE)
    pair.run(2)
    modes = [(news.mode, news.fault) for news in pair.telemetry]
    assert (modes[0], modes[-1]) == (
        (Mode.FLYING, Fault.NONE),
        (Mode.IDLE, Fault.CONTROLLER_SILENT),
    )
    pair.ground.request(Request.LAND, pair.t_ns)
    pair.run(0.5)
    assert pair.ground.failure == "the controller is silent" and not pair.orders


@pytest.mark.parametrize("fault", Fault)
def test_any_fault_reaches_a_ground_station_that_knows_only_ten(fault):
    message = wire.telemetry_message(None, None, Mode.IDLE, fault, [0, 0], wire.Verdict.DONE)
    assert message.payload_length == 38 and message.payload[37] < 10
    assert wire.telemetry_from(message, 0)[0].fault is fault


def test_an_old_request_is_never_obeyed_however_old():
    up, ground = Wire(), Codec(*wire.GROUND, [])
    vehicle = VehicleRadio(euroc_rig(), load_settings(), up)

    def obeys(request, serial):
        up.incoming += ground.pack(wire.request_message(request, serial, 1))
        return vehicle.poll(0) == [request]

    assert obeys(Request.DISENGAGE, 1000) and obeys(Request.ENGAGE, 3_600_000)
    assert not obeys(Request.DISENGAGE, 1000)
    up.incoming += ground.pack(heartbeat(mavlink.MAV_TYPE_GCS, custom_mode=3_700_000))
    assert not obeys(Request.DISENGAGE, 3_650_000)  # it was lost at the time


def test_a_ground_station_whose_clock_was_set_back_is_still_obeyed(connect):
    pair = connect()
    pair.ground.request(Request.TAKE_OFF, 0)
    pair.run(1)
    pair.ground.close()
    port = {"link.radio.port": f"{pair.ends[0].path}:57600"}
    pair.ground = GroundRadio(load_settings(overrides=port), clock=lambda: WALL_NS - 3600 * 10**9)
    pair.run(0.5)
    pair.ground.request(Request.LAND, pair.t_ns)
    pair.run(0.5)
    assert [order for _, order in pair.orders] == [Request.TAKE_OFF, Request.LAND]


@pytest.mark.parametrize("stream", [False, True])
def test_a_route_or_a_stream_of_goals_ends_at_a_reset(connect, caplog, stream):
    pair = connect()
    pair.ground.push_route(Route(np.array([0.0, 9.0]), np.array([[0, 0, 1], [1, 0, 1]])), 0)
    pair.run(1, stream)
    pair.resets, pair.orders = 1, []
    pair.run(2, stream)
    assert not pair.orders and "the estimator has reset" in caplog.text
    pair.run(1.2)
    pair.run(0.3, stream=True)
    assert pair.orders


def test_setpoint_frames_worked_out_on_paper():
    m = wire.goal_message(Goal(np.array([1.0, 2, 3]), 0.5, "odom", np.array([4.0, 5, 6])), 7, 1)
    assert (m.x, m.y, m.z, m.vx, m.vy, m.vz, m.yaw) == (1, -2, -3, 4, -5, -6, -0.5)
    assert (m.coordinate_frame, m.type_mask) == (20, 64 + 128 + 256 + 2048)
    numbers = 1, 2, -3, 0, 0, 0, 0, 0, 0, 0.5, 0
    goal = wire.goal_from(
        mavlink.MAVLink(None).set_position_target_local_ned_encode(0, 1, 191, 1, 2552, *numbers)
    )
    assert (*goal.position, goal.yaw, goal.frame, goal.velocity) == (1, -2, 3, -0.5, "map", None)


def signed_by(key, timestamp, serial):
    mav = mavlink.MAVLink(None, *wire.GROUND)
    mav.signing.secret_key, mav.signing.sign_outgoing = key, key is not None
    mav.signing.timestamp = timestamp
    return wire.goal_message(Goal(np.ones(3)), serial, 1).pack(mav)


def test_only_fresh_packets_signed_with_the_key_pass():
    codec = Codec(1, 191, [SETPOINT], KEY, lambda: WALL_NS)
    now = (WALL_NS - 1_420_070_400 * 10**9) // 10_000
    assert not codec.parse(signed_by(None, 0, 1))
    assert not codec.parse(signed_by(KEY, now - 61 * 10**5, 2))  # recorded before a restart
    assert not codec.parse(signed_by(bytes(32), now + 10**12, 3))
    assert codec.parse(signed_by(KEY, now, 4))  # the stranger's timestamp did not shut it out
    assert not codec.parse(signed_by(KEY, now, 4))
    assert codec.rejected == 4


def test_a_drone_with_no_clock_learns_the_time_for_signing():
    ground, drone = Codec(*wire.GROUND, [SETPOINT], KEY), Codec(1, 191, [SETPOINT], KEY, lambda: 0)
    message = wire.goal_message(Goal(np.ones(3)), 1, 1)
    assert not ground.parse(drone.pack(message))
    assert drone.parse(ground.pack(message)) and ground.parse(drone.pack(message))


def test_a_missing_or_weak_key_is_refused(tmp_path):
    with pytest.raises(SettingsError, match="No such file"):
        read_key(str(tmp_path / "key"))
    (tmp_path / "key").write_text("secret")
    with pytest.raises(SettingsError, match="16 characters"):
        read_key(str(tmp_path / "key"))


@st.composite
def spoiled_streams(draw):
    """Bytes, the serial numbers of the packets that are whole in them, and the key."""
    key, stream, whole = draw(st.sampled_from([None, KEY])), b"", []
    for serial in range(draw(st.integers(1, 8))):
        packet = bytearray(signed_by(key, serial + 1, serial))
        fate, at = draw(st.sampled_from("wwcf")), draw(st.integers(0, len(packet) - 3))
        if fate == "c":
            del packet[at:]
        elif fate == "f":
            packet[at] ^= draw(st.integers(1, 255))
        else:
            whole.append(serial)
        stream += packet + draw(st.binary(max_size=30) | st.just(b"\xfd\x40\0\0\0\0\0\x54\0\0"))
    return stream, whole, key


@SEEDED
@given(spoiled_streams(), st.integers(1, 100))
def test_the_parser_finds_exactly_the_whole_packets_however_they_are_split(spoiled, size):
    stream, whole, key = spoiled
    codec, found = Codec(1, 191, [SETPOINT], key, lambda: 0), []
    for start in range(0, len(stream), size):
        found += [m.time_boot_ms for m in codec.parse(stream[start : start + size])]
        assert codec.pending_bytes < 280
    assert found == whole


@SEEDED
@given(
    st.sampled_from([0, 76, 84, 253, 385]),
    st.binary(max_size=60),
    st.sampled_from([b"", b"\0\0\xff\xbe\x28", bytes(28) + b"\x22\x79\x01\xbf"]),
    st.lists(st.tuples(st.integers(0, 59), st.sampled_from([1, 0x7F, 0xFF])), max_size=8),
)
def test_any_payload_with_a_good_checksum_is_survived(id_, noise, start, edits):
    payload = bytearray((start + noise).ljust(60, b"\0"))
    for at, value in edits:
        payload[at] = value
    kind = mavlink.mavlink_map[id_]
    payload = payload[: kind.unpacker.size]
    body = bytes([len(payload), 0, 0, 0, 1, 1]) + id_.to_bytes(3, "little") + payload
    crc = mavlink.x25crc(body + bytes([kind.crc_extra])).crc
    up, down, defaults = Wire(), Wire(), load_settings()
    up.incoming = down.incoming = b"\xfd" + body + crc.to_bytes(2, "little")
    for order in VehicleRadio(euroc_rig(), defaults, up).poll(0):
        assert isinstance(order, Goal | Request)
    for telemetry in GroundRadio(defaults, down).poll(0):
        assert np.isfinite(telemetry.position).all() and np.isfinite(telemetry.R_odom_vehicle).all()
