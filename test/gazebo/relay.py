"""Stands in for ros_gz_bridge where that is not installed. It takes the same `config_file`, and
fills the same fields for the types that our worlds use."""

import os
import sys
from importlib import import_module
from pathlib import Path

import yaml

sys.path += map(str, Path(os.environ["GAZEBO_ROOT"]).glob("bindings/lib/python3.*/site-packages"))
transport = import_module("gz.transport14")  # before rclpy, or their libraries clash
rclpy = import_module("rclpy")
runtime = import_module("oci_fusion.ros.runtime")

MODULES = {"IMU": "imu", "NavSat": "navsat", "FluidPressure": "fluid_pressure"}


def copy(source, target, fields="xyz"):
    for field in fields:
        setattr(target, field, getattr(source, field))


def frame(header, key):
    return next((e.value[0].replace("::", "/") for e in header.data if e.key == key), "")


def fill_header(theirs, ours):
    ours.stamp.sec = theirs.stamp.sec
    ours.stamp.nanosec = theirs.stamp.nsec
    ours.frame_id = frame(theirs, "frame_id")


def clock(theirs, ours):
    ours.clock.sec = theirs.sim.sec
    ours.clock.nanosec = theirs.sim.nsec


def odometry(theirs, ours):
    ours.child_frame_id = frame(theirs.header, "child_frame_id")
    copy(theirs.pose.position, ours.pose.pose.position)
    copy(theirs.pose.orientation, ours.pose.pose.orientation, "xyzw")
    twist(theirs.twist, ours.twist.twist)


def twist(source, target):
    copy(source.linear, target.linear)
    copy(source.angular, target.angular)


def transforms(theirs, ours):
    for pose in theirs.pose:
        each = runtime.make("geometry_msgs/msg/TransformStamped")
        ours.transforms.append(each)
        fill_header(pose.header, each.header)
        each.child_frame_id = frame(pose.header, "child_frame_id")
        copy(pose.position, each.transform.translation)
        copy(pose.orientation, each.transform.rotation, "xyzw")


def imu(theirs, ours):
    copy(theirs.orientation, ours.orientation, "xyzw")
    for name in "orientation", "angular_velocity", "linear_acceleration":
        copy(getattr(theirs, name), getattr(ours, name))
        covariance = getattr(theirs, f"{name}_covariance").data
        if len(covariance) == 9:
            setattr(ours, f"{name}_covariance", list(covariance))


def navsat(theirs, ours):
    ours.header.frame_id = theirs.frame_id.replace("::", "/")
    ours.status.status = 0
    ours.latitude = theirs.latitude_deg
    ours.longitude = theirs.longitude_deg
    ours.altitude = theirs.altitude


def pressure(theirs, ours):
    ours.fluid_pressure = theirs.pressure
    ours.variance = theirs.variance


FILL = {"Clock": clock, "Odometry": odometry, "Pose_V": transforms, "Twist": twist}
FILL |= {"IMU": imu, "NavSat": navsat, "FluidPressure": pressure}


def connect(row, node, gazebo):
    name = row["gz_type_name"].removeprefix("gz.msgs.")
    gz_type = getattr(import_module(f"gz.msgs11.{MODULES.get(name, name.lower())}_pb2"), name)
    ros_type = runtime.message_class(row["ros_type_name"])

    def to_ros(theirs):
        ours = ros_type()
        if hasattr(ours, "header"):
            fill_header(theirs.header, ours.header)
        FILL[name](theirs, ours)
        publisher.publish(ours)

    def to_gazebo(ours):
        theirs = gz_type()
        FILL[name](ours, theirs)
        publisher.publish(theirs)

    if row["direction"] == "GZ_TO_ROS":
        publisher = node.create_publisher(ros_type, row["ros_topic_name"], 10)
        gazebo.subscribe(gz_type, row["gz_topic_name"], to_ros)
    else:
        publisher = gazebo.advertise(row["gz_topic_name"], gz_type)
        node.create_subscription(ros_type, row["ros_topic_name"], to_gazebo, 10)


def main():
    rclpy.init()
    node = rclpy.create_node("ros_gz_bridge")
    gazebo = transport.Node()
    for row in yaml.safe_load(Path(node.declare_parameter("config_file", "").value).read_text()):
        connect(row, node, gazebo)
    try:
        rclpy.spin(node)
    except (KeyboardInterrupt, rclpy.executors.ExternalShutdownException):
        os._exit(0)  # Gazebo's threads would go on calling into a Python that is shutting down


if __name__ == "__main__":
    main()
