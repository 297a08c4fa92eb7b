"""Messages without ROS: the classes that `rosbags` generates from our definitions."""

import re
from functools import cache
from typing import Any, NamedTuple

from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)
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


def defined_store(kind: str, text: str, is_idl: bool) -> Typestore | None:
    """From a bag's definition of one type, with those that it uses; None if that is broken."""
    store = get_typestore(Stores.EMPTY)
    try:
        for part in re.split(r"={80}\nIDL: .*\n", text) if is_idl else [text]:
            part = re.sub(r"(?m)^\s*#.*$", "", part) if is_idl else part
            # The parts that it includes follow in the same text.
            if part.strip():
                store.register(
                    get_types_from_idl(part) if is_idl else get_types_from_msg(part, kind)
                )
        store.get_msgdef(kind)
    except (TypesysError, KeyError):
        return None
    return store
