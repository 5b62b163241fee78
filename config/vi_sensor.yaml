# The VI-Sensor (Nikolic et al. 2014) with the topics of the EuRoC bags (Burri et al. 2016).
# It holds no calibration: every unit has its own. Give yours with `calib`, or publish camera_info.
# Nor does it hold a mounting, since it is the default for a rig of which nothing is known.
ros:
  left_topic: cam0/image_raw
  right_topic: cam1/image_raw
  imu_topic: imu0
  camera_hz: 20
  imu_hz: 200
  imu_noise:  # of its ADIS16448, at rest
    gyro_density: 1.6968e-4
    accel_density: 2.0e-3
    gyro_walk: 1.9393e-5
    accel_walk: 3.0e-3
