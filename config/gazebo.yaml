# Two cameras and an IMU in Gazebo, through ros_gz_bridge. Give the sensors these topics, and each a
# gz_frame_id that TF knows. The cameras' frames may be links or optical frames.
ros:
  left_topic: stereo/left/image
  right_topic: stereo/right/image
  imu_topic: imu
  camera_hz: 15
  imu_hz: 200
driver:
  images: "bridge each camera's image and camera_info with ros_gz_bridge"
  imu: "bridge sensor_msgs/msg/Imu with ros_gz_bridge, and load the gz-sim-imu-system plugin"
  transforms: "give each sensor a gz_frame_id that is a link of the description, and run robot_state_publisher"
  projector: "remove the projector from the model"
