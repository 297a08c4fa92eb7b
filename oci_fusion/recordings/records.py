"""Messages without ROS: the classes that `rosbags` generates from our definitions."""

from functools import cache
from typing import Any, NamedTuple

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from oci_fusion.conversion.messages import Message
from oci_fusion.settings.resources import shared


class Record(NamedTuple):
    time: int  # of arrival, on the clock of the robots
    topic: str
    kind: str
    message: Message


@cache
def typestore(release: Stores = Stores.ROS2_JAZZY) -> Typestore:
    store = get_typestore(Stores.EMPTY)
    store.register(get_typestore(release).fielddefs)
    for path in shared("msg").glob("*.msg"):
        store.register(get_types_from_msg(path.read_text(), f"oci_fusion/msg/{path.stem}"))
    return store


def make(name: str, /, **fields: Any) -> Message:
    return typestore().types[name](**fields)
