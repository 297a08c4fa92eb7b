"""Feeds transforms to tf2's own buffer, and prints look-ups after each message.

Debian packages tf2 for ROS 1 only, so this runs in the system's Python, apart from ROS 2.
"""

import json
import sys

import rospy
import tf2_py
from geometry_msgs.msg import Quaternion, TransformStamped, Vector3


def stamped(parent, child, stamp, translation, rotation):
    edge = TransformStamped(child_frame_id=child)
    edge.header.frame_id = parent
    edge.header.stamp = rospy.Time(nsecs=stamp)
    edge.transform.translation = Vector3(*translation)
    edge.transform.rotation = Quaternion(*rotation)
    return edge


def look_up(buffer, reference, frame):
    try:
        found = buffer.lookup_transform_core(reference, frame, rospy.Time()).transform.translation
    except tf2_py.TransformException:
        return None
    return found.x, found.y


messages, pairs = json.load(sys.stdin)
buffer = tf2_py.BufferCore()
answers = []
for edges in messages:
    for edge in edges:
        buffer.set_transform(stamped(*edge), "test")
    answers.append([look_up(buffer, *pair) for pair in pairs])
json.dump(answers, sys.stdout)
