"""The learned detector and matcher, for two stages. Only this package imports ONNX Runtime."""
