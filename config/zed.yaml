# The rectified grey pair and the IMU of a ZED 2i or X, calibrated by its camera_info and TF:
#   ros2 launch zed_wrapper zed_camera.launch.py camera_model:=zed2i \
#     publish_tf:=false publish_imu_tf:=true ros_params_override_path:=zed.yaml
# where zed.yaml sets video.publish_left_right and video.publish_gray.
ros:
  left_topic: zed/zed_node/left/gray/rect/image
  right_topic: zed/zed_node/right/gray/rect/image
  imu_topic: zed/zed_node/imu/data
  camera_hz: 15
  imu_hz: 100
driver:
  images: "video.publish_left_right = true and video.publish_gray = true"
  imu: "sensors.publish_imu = true, and a sensors.sensors_pub_rate of 200"
  transforms: "publish_imu_tf:=true"
  projector: "a ZED has none, so look for another device"
