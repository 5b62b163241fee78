# The infrared pair and the IMU of a RealSense D435i, calibrated by its camera_info and TF:
#   ros2 launch realsense2_camera rs_launch.py enable_infra1:=true enable_infra2:=true \
#     enable_gyro:=true enable_accel:=true unite_imu_method:=2 config_file:=no_projector.yaml
# where no_projector.yaml holds the line `depth_module.emitter_enabled: 0`.
ros:
  left_topic: camera/camera/infra1/image_rect_raw
  right_topic: camera/camera/infra2/image_rect_raw
  imu_topic: camera/camera/imu
  camera_hz: 15
  imu_hz: 200
driver:
  images: "enable_infra1:=true enable_infra2:=true"
  imu: "enable_gyro:=true enable_accel:=true unite_imu_method:=2"
  transforms: "publish_tf:=true"
  projector: "depth_module.emitter_enabled = 0, in its config_file"
