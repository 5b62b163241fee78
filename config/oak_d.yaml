# The grey pair and the IMU of an OAK-D, calibrated by its camera_info and TF:
#   ros2 launch depthai_ros_driver camera.launch.py params_file:=oak.yaml \
#     publish_tf_from_calibration:=true
# where oak.yaml sets left.i_publish_topic and right.i_publish_topic, and clears camera.i_enable_ir.
ros:
  left_topic: oak/left/image_raw
  right_topic: oak/right/image_raw
  imu_topic: oak/imu/data
  camera_hz: 15
  imu_hz: 200
driver:
  images: "left.i_publish_topic = true and right.i_publish_topic = true, in its params_file"
  imu: "camera.i_enable_imu = true, in its params_file"
  transforms: "publish_tf_from_calibration:=true, or else the right camera_model with imu_from_descr:=true"
  projector: "camera.i_enable_ir = false, in its params_file"
