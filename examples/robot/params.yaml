# One ordinary parameter file for the whole robot. Relative topics lie in the robot's namespace.
/**/lumivo/*:
  ros__parameters:
    sensors: stereo,imu
    preset: fast
    ros:
      left_topic: camera/left/image_raw
      right_topic: camera/right/image_raw
      imu_topic: mavros/imu/data_raw

/**/lumivo/tracker:
  ros__parameters:
    ros:
      tf_hz: 20.0

# Give this file to MAVROS too. It turns odometry to its own axes through the frames that are named
# here, so they must be the robot's, with their prefix.
/a/mavros/**:
  ros__parameters:
    map_frame_id: a/map
    odom_frame_id: a/odom
    base_link_frame_id: a/base_link
/a/**/imu:
  ros__parameters:
    frame_id: a/imu_link

/b/mavros/**:
  ros__parameters:
    map_frame_id: b/map
    odom_frame_id: b/odom
    base_link_frame_id: b/base_link
/b/**/imu:
  ros__parameters:
    frame_id: b/imu_link
