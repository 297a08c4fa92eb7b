"""Values in a third party's message, by a path such as `nodes[].dis`."""

from typing import Any, NamedTuple

from oci_fusion.conversion.messages import Message, pose_in
from oci_fusion.estimator.health import RefusedError
from oci_fusion.settings.inputs import SensorInput


class FieldPaths(NamedTuple):
    ids: str
    values: str
    variances: str = ""
    fallback: str = ""  # for a pose that was left at the origin


NODES = [FieldPaths("nodes[].id", "nodes[].dis")]
BEST = "detections[].results.0"
KNOWN_PATHS: dict[str, dict[str, list[FieldPaths]]] = {  # by what is read, and by the type's name
    "range": {
        "LinktrackNodeframe2": NODES,
        "LinktrackNodeframe3": NODES,
        "RangeStamped": [FieldPaths("to_id", "range")],
    },
    "pose": {
        "AprilTagDetectionArray": [FieldPaths("detections[].id", "detections[].pose.pose")],
        "ArucoDetection": [
            FieldPaths("markers[].marker_id", "markers[].pose"),
            FieldPaths("boards[].board_name", "boards[].pose"),
        ],
        "ArucoMarkers": [FieldPaths("marker_ids[]", "poses[]")],
        "Detection3DArray": [
            FieldPaths(
                f"{BEST}.hypothesis.class_id", f"{BEST}.pose", fallback="detections[].bbox.center"
            )
        ],
    },
}
KNOWN_TIMES = dict.fromkeys(("LinktrackNodeframe2", "LinktrackNodeframe3"), "local_time")


def paths_of(source: SensorInput) -> list[FieldPaths]:
    if source.value_field:
        return [FieldPaths(source.id_field, source.value_field, source.variance_field)]
    return KNOWN_PATHS["range" if source.type == "range" else "pose"].get(source.message_name, [])


def values_at(message: Message, path: str) -> list[Any]:
    """`[]` takes every entry of a list, and a number one; None where that one is lacking."""
    found = [message]
    for step in path.replace("[]", ".[]").split("."):
        try:
            if step == "[]":
                found = [entry for each in found for entry in each]
            elif step.isdigit():
                found = [each[int(step)] if len(each) > int(step) else None for each in found]
            else:
                found = [None if each is None else getattr(each, step) for each in found]
        except (AttributeError, TypeError):
            raise RefusedError("no such field", f"{step!r} in the path {path!r}") from None
    return found


def entries_of(message: Message, layout: FieldPaths) -> list[tuple[str, Any, Any]]:
    """The id, value and variance of each entry."""
    values = values_at(message, layout.values)
    if layout.fallback and any(map(_is_unset, values)):
        pairs = zip(values, values_at(message, layout.fallback), strict=True)
        values = [other if _is_unset(value) else value for value, other in pairs]
        values = [None if _is_unset(value) else value for value in values]
    paths = [path.strip() for path in layout.ids.split(",") if path.strip()]
    columns = [values_at(message, layout.variances) if layout.variances else [0.0]]
    columns += [values_at(message, path) for path in paths]
    if not paths:
        columns.append(list(range(len(values))) if "[]" in layout.values else [""])
    listed = ["[]" in path for path in (layout.variances, *(paths or [layout.values]))]
    columns = [c if many else c * len(values) for c, many in zip(columns, listed, strict=True)]
    if any(len(column) != len(values) for column in columns):
        raise RefusedError("wrong length", f"the ids or variances do not match {layout.values}")
    return [
        (":".join(map(str, ids)), value, variance)
        for value, variance, *ids in zip(values, *columns, strict=True)
        if value is not None
    ]


def _is_unset(pose: Message | None) -> bool:
    """No target lies inside the sensor."""
    position = None if pose is None else pose_in(pose)[0]
    return position is not None and position.x == position.y == position.z == 0.0
