#!/bin/sh
# Runs the kernels' tests on an emulated aarch64, then compares a short flight with this machine's.
# The aarch64 Python stays in .venv-arm; delete that folder to get newer wheels.
set -eu
cd "$(dirname "$0")/.."
native=.venv/bin/python
arm=.venv-arm

if [ ! -e "$arm/.complete" ]; then
    PYTHON=$native tools/make_arm_python.sh "$arm" backports.zstd click gtsam hypothesis lz4 \
        matplotlib numba numpy opencv-python-headless pydantic pytest PyYAML rich rosbags scipy
    touch "$arm/.complete"
fi
export PYTHONPATH="$PWD" OPENBLAS_NUM_THREADS=1 OPENCV_FOR_THREADS_NUM=1

"$arm/python" -m pytest \
    test/geometry/test_lenses.py::test_resampling_is_exact_to_a_64th_of_a_pixel \
    test/imaging/test_imaging.py test/tracker/test_direct.py test/backend/test_jacobians.py test/inertial/test_preintegration.py \
    test/tracker/test_lines.py \
    --deselect test/tracker/test_lines.py::test_lines_track_a_corridor_and_enter_the_window \
    --deselect test/tracker/test_lines.py::test_one_camera_places_lines_by_its_motion

"$native" tools/same_flight.py record "$arm/flight.pickle"
"$arm/python" tools/same_flight.py compare "$arm/flight.pickle"
