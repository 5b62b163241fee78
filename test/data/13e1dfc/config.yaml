sync:
  stereo_skew_ms: 5.0
  max_pixels: 500000
  max_thermal_pixels: 120000
  imu_wait_ms: 120.0
  mask: ''
  use_imu: true
imu:
  noise_margin: 2.0
  walk_margin: 2.0
  gyro_vibration_share: 0.3
  accel_vibration_share: 0.2
frontend:
  prior: true
  matches: 100
  lines: false
  points: corners
  weights: ''
  detector: xfeat.onnx
  matcher: lighterglue.onnx
  keypoints: 400
  network_side_px: 512
  network_delay_ms: 140.0
  network_every_frame: false
  realtime: false
tracker:
  direct: true
  gains: patch
  photometric: 'off'
  photometric_folder: ''
  patches: 35
  patch_px: 64
  patch_samples: 8
  finest_level: 1
  landmarks: 200
  thermal_landmarks: 100
  keyframe_distance: 0.08
  keyframe_angle_deg: 12.0
  keyframe_interval_s: 0.4
  lost_sigma_m: 1.0
backend:
  enabled: true
  keyframes: 12
  inertial_keyframes: 5
  iterations: 2
  cross_points: 30
  calibrate: true
  delay_frames: 1
mapper:
  enabled: true
  load: ''
  save: ''
  interval_s: 0.4
  corners: 300
  screening: true
  max_places: 1000
control:
  vehicle:
    mass_kg: 1.568
    inertia_kg_m2:
    - 0.0348
    - 0.0459
    - 0.0977
    arm_m: 0.215
    rotor_angles_deg:
    - 30.0
    - 90.0
    - 150.0
    - -150.0
    - -90.0
    - -30.0
    rotor_spins:
    - 1
    - -1
    - 1
    - -1
    - 1
    - -1
    thrust_n_s2: 8.54858e-06
    moment_m: 0.016
    max_rotor_rad_s: 838.0
    motor_lag_s:
    - 0.0125
    - 0.025
    rotor_drag: 8.06428e-05
    drag_area_m2: 0.05
    body_rpy_deg: null
    body_position_m:
    - 0.0
    - 0.0
    - 0.0
  gains:
    surface_rad_s:
    - 1.6
    - 2.0
    switching_m_s2:
    - 3.0
    - 4.5
    layer_m_s:
    - 1.2
    - 0.75
    autopilot_share: 0.85
    autopilot_lag_s: 0.15
    no_imu_share: 0.6
    attitude_rad_s:
    - 13.0
    - 4.0
  limits:
    speed_m_s: 1.5
    acceleration_m_s2: 2.0
    jerk_m_s3: 8.0
    yaw_rate_rad_s: 1.0
    tilt_deg: 30.0
    take_off_m: 1.0
    landing_m_s: 0.5
  failsafe:
    stale_s: 0.15
    velocity_sigma_m_s: 0.4
    motion_sigma_m: 0.3
    estimate_hold_s: 1.5
    link_timeout_s: 1.5
    link_hold_s: 5.0
    fence_min_m:
    - -10.0
    - -10.0
    - -0.5
    fence_max_m:
    - 10.0
    - 10.0
    - 3.0
    fence_margin_m: 0.5
link:
  system_id: 1
  autopilot:
    port: ''
    odometry_hz: 30.0
    target_hz: 50.0
    hover_throttle: 0.5
  radio:
    port: ''
    bits_per_s: 16000.0
    setpoint_hz: 40.0
    telemetry_hz: 5.0
    key_file: ''
ros:
  left_topic: cam0/image_raw
  right_topic: cam1/image_raw
  thermal_topic: thermal/image_raw
  imu_topic: imu0
  camera_hz: 0.0
  imu_hz: 0.0
  imu_noise:
    gyro_density: 0.0002
    accel_density: 0.002
    gyro_walk: 2.0e-05
    accel_walk: 0.003
  map_frame: map
  odom_frame: odom
  base_frame: base_link
  tf_hz: 30.0
  control_hz: 200.0
  frames_in_flight: 3
  view:
    path_poses: 150
    landmarks: 800
    map_hz: 1.0
    overlay_hz: 2.0
    overlay_px: 480
    overlay_kb: 12.0
