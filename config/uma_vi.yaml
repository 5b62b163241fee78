# The Bumblebee pair and the Xsens IMU of UMA-VI (Zuniga-Noel et al. 2020). Give its Kalibr files:
#   calib:=camchain-imu-bumblebee.yaml,imu-xsens.yaml
# For the uEye pair as well, add camchain-imu-ueye.yaml after the first, and sensors:=stereo,imu,extra
ros:
  left_topic: cam0/image_raw
  right_topic: cam1/image_raw
  extra_topics: [cam2/image_raw, cam3/image_raw]
  imu_topic: imu0/data
  imu_hz: 250
