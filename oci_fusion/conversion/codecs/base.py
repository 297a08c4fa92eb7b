"""What the node, the frontend and replay know of a report format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from oci_fusion.conversion.messages import Make, Message
from oci_fusion.estimator.health import Health
from oci_fusion.estimator.report import Report
from oci_fusion.settings.robot import Settings

MAX_REPORT_BYTES = 1 << 20


class Codec(ABC):
    """One robot's end of one format. It may keep what it has received in part."""

    kind: ClassVar[str]  # the ROS type of its messages

    def __init__(self, settings: Settings, health: Health) -> None:
        self.settings, self.health = settings, health

    @abstractmethod
    def topic(self, robot: str) -> str: ...

    @abstractmethod
    def reads(self, message: Message) -> bool: ...

    @abstractmethod
    def encode(self, make: Make, report: Report) -> list[Message]:
        """One transmission. A repeat passes the same report again."""

    @abstractmethod
    def decode(self, message: Message, wanted: bool = True) -> Report | None:
        """The report that this message completes, if `wanted`. A bad one raises `RefusedError`."""

    @property
    def statistics(self) -> dict[str, str]:
        """The figures that this codec adds to the diagnostics."""
        return {}

    def share_work(self, team: Sequence["Codec"]) -> None:  # noqa: B027
        """Lets the codecs of a simulated team decode each report once."""
