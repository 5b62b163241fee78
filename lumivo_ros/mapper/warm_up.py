"""Takes the mapper through all its kernels, so that the first loop need not wait for a compiler."""

import functools

import cv2
import numpy as np

from lumivo_ros.mapper.alignment import Aligner, rough_pose
from lumivo_ros.mapper.features import find_features
from lumivo_ros.mapper.graph import Edge, Kind, Node, PoseGraph
from lumivo_ros.mapper.view import KeyframeView
from lumivo_ros.mapper.words import WordIndex, match_descriptors


@functools.cache
def warm_up() -> None:
    random = np.random.default_rng(0)
    image = cv2.resize(random.integers(30, 220, (24, 32), np.uint8), (128, 96))
    points = random.uniform((-0.4, -0.3, 0.2, 0.0), (0.4, 0.3, 0.5, 0.01), (60, 4))
    view = KeyframeView(0, image, np.array([100.0, 64.0, 48.0]), points, False, np.zeros(3))
    pixels, descriptors = find_features(image, 50, True)
    index = WordIndex()
    index.add(descriptors)
    index.scores(descriptors)
    match_descriptors(descriptors, descriptors)
    rough_pose(view, view, pixels, pixels)
    Aligner().align(view, view, np.eye(4))
    nodes = {k: Node(np.eye(4), 7, 0) for k in range(2)}
    PoseGraph(nodes, [Edge(0, 1, np.eye(4), np.eye(7), Kind.LOOP)]).optimise()
