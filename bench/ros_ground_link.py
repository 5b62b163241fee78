"""The ground link: its bit rate, and what 20 % loss and a 10 s cut do to the drone and to the view.

Drone and ground run in two network namespaces that this script makes, joined by one veth pair.
Needs root, iproute2 and nftables.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "test" / "support"))

import ros_harness as ros  # noqa: E402
from rclpy.qos import QoSProfile, ReliabilityPolicy  # noqa: E402

from lumivo_ros.cli.main import main as lumivo  # noqa: E402
from lumivo_ros.nodes.runtime import topics  # noqa: E402

PHASES = {"clear": (10, 0), "lossy": (12, 20), "cut": (10, 100), "after": (8, 0)}  # s, % lost
WATCHED = ("/tf", "odometry_camera", "path", "landmarks", "overlay/compressed")
# The ground also gets a /dev/shm of its own, or DDS would go round the network.
OWN_MEMORY = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/shm && exec "$@"', "sh"]


def shell(text: str, feed: str = "") -> str:
    return subprocess.run(
        text.split(), input=feed, text=True, check=True, capture_output=True
    ).stdout


def watch(result: str, names: list[str]) -> None:
    """Subscribe until standard input ends, and write when each message came."""
    kinds = {topic.name: topic.ros_type for topic in topics.TOPICS}
    with ros.Stranger(f"watcher_{os.getpid()}", diagnostics=False) as node:
        for name in names:
            policy = ReliabilityPolicy.RELIABLE if name == "/tf" else ReliabilityPolicy.BEST_EFFORT
            qos = QoSProfile(depth=100, reliability=policy)
            node.listen(os.path.join("/lumivo", name), kinds[name], qos)
        sys.stdin.read()
    arrivals = {name: node.arrivals[os.path.join("/lumivo", name)] for name in names}
    arrivals["stamps"] = list(map(ros.stamp_ns, node.heard["/lumivo/odometry_camera"]))
    Path(result).write_text(json.dumps(arrivals))


def lose(space: str, percent: int) -> None:
    """Of the packets that arrive, before any fragments are put together."""
    rule = "drop" if percent == 100 else f"numgen random mod 100 < {percent} drop"
    chain = (
        f"chain in {{ type filter hook ingress device air0 priority 0; {rule * bool(percent)}\n}}"
    )
    shell(f"ip netns exec {space} nft -f -", f"flush ruleset\ntable netdev air {{\n{chain}\n}}\n")


def sent_bits(space: str) -> int:
    stats = json.loads(shell(f"ip -n {space} -s -j link show dev air0"))[0]["stats64"]
    return 8 * (stats["tx"]["bytes"] + stats["rx"]["bytes"])


def fly(drone: str, ground: str, clip: Path, folder: Path) -> tuple[dict, dict, dict]:
    view = yaml.safe_load((ROOT / "rviz" / "lumivo.rviz").read_text())["Visualization Manager"]
    shown = ["/tf", *(d["Topic"]["Value"] for d in view["Displays"] if "Topic" in d)]
    watchers = [
        subprocess.Popen(
            ["ip", "netns", "exec", space, *own, sys.executable, __file__, folder / space, *names],
            stdin=subprocess.PIPE,
        )
        for space, own, names in ((drone, [], ["odometry_camera"]), (ground, OWN_MEMORY, shown))
    ]
    inside, phases = ("ip", "netns", "exec", drone, sys.executable, "-m", "lumivo_ros.cli"), {}
    try:
        with (
            ros.Command(folder / "up", "up", "--calib", clip, program=inside) as up,
            ros.Command(folder / "play", "play", clip, "--loop", program=inside) as play,
        ):
            up.until(lambda: "playing" in play.log)
            time.sleep(4)
            for name, (seconds, percent) in PHASES.items():
                lose(drone, percent)
                lose(ground, percent)
                begin, bits = time.monotonic(), sent_bits(drone)
                time.sleep(seconds)
                phases[name] = begin, begin + seconds, (sent_bits(drone) - bits) / seconds / 1e3
    finally:
        for watcher in watchers:
            watcher.communicate()
    return phases, *(json.loads((folder / space).read_text()) for space in (drone, ground))


def judge(phases: dict, on_board: dict, on_ground: dict) -> bool:
    def rate(times: list[float], name: str) -> float:
        begin, end, _ = phases[name]
        return sum(begin <= t < end for t in times) / (end - begin)

    # By the stamps, and without the clip's first seconds: each loop of it is a start.
    times, stamps = np.array(on_board["odometry_camera"][1:]), np.array(on_board["stamps"])
    steps_s, settled = np.diff(stamps) / 1e9, stamps[1:] > stamps.min() + 2e9
    poses = {
        name: 1 / steps_s[settled & (times >= begin) & (times < end)].mean()
        for name, (begin, end, _) in phases.items()
    }
    for name, (_, _, kbit_s) in phases.items():
        heard = ", ".join(f"{topic} {rate(on_ground[topic], name):.1f}" for topic in WATCHED)
        print(f"{name}: {kbit_s:.0f} kbit/s; {poses[name]:.1f} poses/s on board; ground: {heard}")
    back = phases["after"][0]
    recovery_s = max(min((t for t in on_ground[n] if t > back), default=np.inf) for n in WATCHED)
    print(f"after the cut, the whole view is back in {recovery_s - back:.1f} s")
    was_cut = rate(on_ground["odometry_camera"], "cut") < 0.5
    steady = min(poses.values()) > 0.98 * max(poses.values()) > 19
    return was_cut and steady and phases["clear"][2] < 1000 and recovery_s - back < 8


def main() -> int:
    if os.geteuid() or not all(map(shutil.which, ("ip", "nft", "unshare"))):
        print("skipped: this needs root, iproute2 and nftables")
        return 0
    for name in ("ROS_LOCALHOST_ONLY", "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_STATIC_PEERS"):
        os.environ.pop(name, None)
    os.environ["ROS_DOMAIN_ID"] = "91"
    spaces = [f"lumivo-{side}-{os.getpid()}" for side in ("drone", "ground")]
    with tempfile.TemporaryDirectory() as name:
        folder, clip = Path(name), ROOT.parent / "shared" / "data" / "euroc-mh01"
        if not clip.is_dir():
            clip = folder / "flight"
            lumivo(["simulate", "--out", str(clip), "--seconds", "18"])
        try:
            for space in spaces:
                shell(f"ip netns add {space}")
            shell(
                f"ip -n {spaces[0]} link add name air0 type veth peer name air0 netns {spaces[1]}"
            )
            for host, space in enumerate(spaces, 1):
                shell(f"ip -n {space} address add 192.0.2.{host}/24 dev air0")
                shell(f"ip -n {space} link set dev lo up")
                shell(f"ip -n {space} link set dev air0 up")
                shell(f"ip -n {space} route add 224.0.0.0/4 dev air0")
            return 0 if judge(*fly(*spaces, clip, folder)) else 1
        finally:
            for space in spaces:
                subprocess.run(["ip", "netns", "delete", space], check=False)


if __name__ == "__main__":
    sys.exit(watch(sys.argv[1], sys.argv[2:]) if sys.argv[1:] else main())
