"""The pose graph on made-up laps, and against GTSAM."""

import numpy as np
import pytest

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.graph import Edge, Kind, Node, PoseGraph

LAP, COUNT = 20, 45
SIGMAS = np.array([0.01, 0.02, 0.01, 0.003, 0.002, 0.004, 0.01])
FREE = {4: [0, 1, 2, 5], 6: range(6), 7: range(7)}


def laps(freedoms: int, loops: Kind = Kind.LOOP) -> tuple[PoseGraph, np.ndarray]:
    """A graph at its odometry's poses, and the true poses. Edges err within their freedoms."""
    random, mask = np.random.default_rng(1), np.isin(np.arange(7), FREE[freedoms])
    angle = 2 * np.pi * np.arange(COUNT) / LAP
    steps = np.zeros((COUNT, 7))
    steps[:, 0], steps[:, 1], steps[:, 2] = 3 * np.cos(angle), 3 * np.sin(angle), 0.1 * angle
    steps[:, 5] = angle
    true = sim.from_step(steps) @ sim.from_step(random.normal(0, 0.2, (COUNT, 7)) * mask)

    def edge(a: int, b: int, kind: Kind) -> Edge:
        noise = sim.from_step(random.normal(0, SIGMAS) * mask)
        return Edge(a, b, sim.inverse(true[a]) @ true[b] @ noise, np.diag(SIGMAS**2), kind)

    graph = PoseGraph({0: Node(true[0], freedoms, 0)})
    for k in range(1, COUNT):
        graph.edges.append(edge(k - 1, k, Kind.ODOMETRY))
        graph.nodes[k] = Node(graph.nodes[k - 1].pose @ graph.edges[-1].S_a_b, freedoms, 0)
    graph.edges += [edge(k - LAP, k, loops) for k in range(LAP, COUNT, 3)]
    return graph, true


def apart(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.abs(a - b).max())


@pytest.mark.parametrize("freedoms", [4, 6, 7])
def test_it_agrees_with_gtsam(freedoms):
    gtsam = pytest.importorskip("gtsam")
    if freedoms == 7 and not hasattr(gtsam, "PriorFactorSimilarity3"):
        pytest.skip("GTSAM 4.2 has no factors on similarities")
    graph, _ = laps(freedoms, loops=Kind.ODOMETRY)  # plain least squares on both sides
    order = [3, 4, 5, 0, 1, 2, 6][: max(freedoms, 6)]
    noise = gtsam.noiseModel.Diagonal.Sigmas(SIGMAS[order])
    factors, start = gtsam.NonlinearFactorGraph(), gtsam.Values()

    def theirs(S):
        T, s = sim.rigid(S), float(sim.scale_of(S))
        if freedoms < 7:
            return gtsam.Pose3(T)
        return gtsam.Similarity3(gtsam.Rot3(T[:3, :3]), T[:3, 3] / s, s)

    name = "Pose3" if freedoms < 7 else "Similarity3"
    prior, between = (getattr(gtsam, f"{kind}Factor{name}") for kind in ("Prior", "Between"))
    fixed = gtsam.noiseModel.Isotropic.Sigma(len(order), 1e-7)
    factors.add(prior(0, theirs(graph.nodes[0].pose), fixed))
    for k, node in graph.nodes.items():
        start.insert(k, theirs(node.pose))
        if freedoms == 4:
            level = gtsam.noiseModel.Diagonal.Sigmas(np.array([1e-7] * 2 + [1e6] * 4))
            factors.add(prior(k, theirs(node.pose), level))
    for edge in graph.edges:
        factors.add(between(edge.a, edge.b, theirs(edge.S_a_b), noise))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(1e-12)
    result = gtsam.LevenbergMarquardtOptimizer(factors, start, parameters).optimize()
    found = [getattr(result, f"at{name}")(k) for k in graph.nodes]
    expected = np.array(
        [np.vstack((x.matrix()[:3] / x.matrix()[3, 3], [0, 0, 0, 1])) for x in found]
    )
    assert apart(graph.poses(graph.nodes), expected) > 0.1
    graph.optimise(tolerance=1e-9)
    # The two define an error alike to first order only.
    assert apart(graph.poses(graph.nodes), expected) < 1e-3


@pytest.mark.parametrize("freedoms", [4, 6, 7])
def test_false_loops_are_dropped_and_change_nothing(freedoms):
    clean, spoiled = laps(freedoms)[0], laps(freedoms)[0]
    false = [Edge(a, a + 30, np.eye(4), np.diag(SIGMAS**2), Kind.LOOP) for a in (2, 3, 11)]
    for edge in false:
        spoiled.add_loop(edge)
    assert clean.optimise(tolerance=1e-9) == []
    assert [edge[:2] for edge in spoiled.optimise(tolerance=1e-9)] == [edge[:2] for edge in false]
    assert apart(clean.poses(clean.nodes), spoiled.poses(clean.nodes)) < 1e-4


def test_four_freedoms_keep_the_tilt_unless_it_is_let_go():
    graph, true = laps(4)
    tilt = sim.from_step(np.array([0, 0, 0, 0.05, 0, 0, 0]))
    graph.nodes[0].pose = graph.nodes[0].pose @ tilt
    ups = graph.poses(graph.nodes)[:, 2, :3]
    graph.optimise()
    assert apart(graph.poses(graph.nodes)[:, 2, :3], ups) < 1e-12
    graph.optimise(tilts={k: 0.01 if k else 1.0 for k in graph.nodes})
    assert apart(graph.poses(graph.nodes)[:, 2, :3], true[:, 2, :3]) < 0.01


def test_a_reduced_chain_keeps_its_motion_and_covariance():
    graph = laps(7)[0]
    graph.edges = graph.edges[: COUNT - 1]
    expected, motion = graph.drift(0, 30)[0], graph.relative(0, 30)
    graph.reduce_to({0, 30})
    edge = graph.edges[0].starting_at(0)
    assert len(graph.edges) == 1
    assert apart(edge.S_a_b, motion) < 1e-9
    assert apart(edge.covariance, expected) < 1e-9


def test_a_reduced_graph_still_closes_its_loops():
    whole, reduced, kept = laps(6)[0], laps(6)[0], range(0, LAP, 2)
    reduced.reduce_to(kept)
    whole.optimise()
    before = apart(reduced.poses(kept), whole.poses(kept))
    reduced.optimise()
    assert apart(reduced.poses(kept), whole.poses(kept)) < 0.5 * before


def test_jacobians_match_differences():
    S, h = sim.from_step(np.array([0.3, -1, 2, 0.4, -0.7, 0.2, 0.5])), 1e-6
    steps = sim.from_step(h * np.eye(7))
    by_step = (sim.error_of(S @ steps) - sim.error_of(S)).T / h
    assert apart(sim.error_jacobian(S), by_step) < 1e-5
    assert apart(sim.adjoint(S), sim.error_of(S @ steps @ sim.inverse(S)).T / h) < 1e-5
