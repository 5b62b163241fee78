<?xml version="1.0"?>
<!-- A drone with a forward stereo camera. Lumivo takes base_link -> imu_link from here, since the
     IMU's messages name that frame. Without `calib` it takes the cameras' places too. -->
<robot name="drone">
  <link name="base_link"/>  <!-- at the centre of mass: forward, left, up -->
  <link name="imu_link"/>
  <link name="camera_link"/>
  <link name="left_optical"/>
  <link name="right_optical"/>

  <joint name="autopilot" type="fixed">
    <parent link="base_link"/>
    <child link="imu_link"/>
    <origin xyz="0.04 0 0.06" rpy="0 0 0"/>
  </joint>
  <joint name="camera" type="fixed">
    <parent link="base_link"/>
    <child link="camera_link"/>
    <origin xyz="0.12 0 0" rpy="0 0 0"/>
  </joint>
  <joint name="left" type="fixed">
    <parent link="camera_link"/>
    <child link="left_optical"/>
    <origin xyz="0 0.055 0" rpy="-1.5707963 0 -1.5707963"/>
  </joint>
  <joint name="right" type="fixed">
    <parent link="camera_link"/>
    <child link="right_optical"/>
    <origin xyz="0 -0.055 0" rpy="-1.5707963 0 -1.5707963"/>
  </joint>
</robot>
