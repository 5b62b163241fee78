<?xml version="1.0" encoding="UTF-8"?>
<!-- As fastdds_localhost.xml, for the nodes that send no raw images. A segment is all resident,
     and this one holds the rectified frames that may be in flight. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>lumivo_shm</transport_id>
      <type>SHM</type>
      <segment_size>4194304</segment_size>
      <maxMessageSize>1048576</maxMessageSize>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="lumivo" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>lumivo_shm</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
