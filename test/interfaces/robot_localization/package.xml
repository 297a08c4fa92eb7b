<?xml version="1.0"?>
<package format="3">
  <name>robot_localization</name>
  <version>0.0.0</version>
  <description>SetPose alone, for tests: the ROS wheels lack robot_localization.</description>
  <maintainer email="maintainers@oci-fusion.example">oci_fusion maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
