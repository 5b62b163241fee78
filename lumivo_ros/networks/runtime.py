"""Loads and runs ONNX models, on a GPU where the runtime has one."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from lumivo_ros.errors import SettingsError

# TensorRT is left out: it builds an engine anew, for minutes, whenever the number of points grows.
_GPU_PROVIDERS = ("CUDAExecutionProvider", "MIGraphXExecutionProvider", "ROCMExecutionProvider")
_KINDS = {"tensor(float16)": np.float16, "tensor(double)": np.float64}


class Model:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._session = _session(path, path.stat().st_mtime_ns)
        self.inputs = {value.name: value.shape for value in self._session.get_inputs()}
        self.outputs = [value.name for value in self._session.get_outputs()]
        self._kinds = {v.name: _KINDS.get(v.type, np.float32) for v in self._session.get_inputs()}

    def __call__(self, inputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Arrays come and go without the axis of the batch."""
        feed = {k: np.ascontiguousarray(inputs[k][None], kind) for k, kind in self._kinds.items()}
        try:
            results = self._session.run(None, feed)
        except Exception as error:  # the runtime's errors share no other base
            raise SettingsError(f"{self.path}: does not run: {_first_line(error)}") from None
        return dict(zip(self.outputs, results))

    def unknown(self, role: str) -> SettingsError:
        return SettingsError(
            f"{self.path}: not a known export of a {role}: it takes {', '.join(self.inputs)}"
            f" and gives {', '.join(self.outputs)}; docs/learned-points.md lists the known ones"
        )


def providers(available: list[str]) -> list[str]:
    return [name for name in _GPU_PROVIDERS if name in available] + ["CPUExecutionProvider"]


@functools.lru_cache(4)
def _session(path: Path, _modified_ns: int) -> Any:
    try:
        import onnxruntime
    except ImportError as error:
        raise SettingsError(
            f"learned points need ONNX Runtime ({error}): pip install 'lumivo_ros[learned]'"
        ) from None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # the tracker needs the rest
    options.log_severity_level = 4
    chosen = providers(onnxruntime.get_available_providers())
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=chosen)
    except Exception as error:
        raise SettingsError(f"{path}: not a usable ONNX model: {_first_line(error)}") from None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
