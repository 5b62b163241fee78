"""The bundle adjustment over all keyframes, after the last frame."""
