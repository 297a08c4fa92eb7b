"""How the clock of one robot's bag stood to the team's time, by the reports that it holds."""

from collections import deque
from contextlib import suppress

from oci_fusion.conversion.codecs.compact import PIECE_TYPE, CompactCodec
from oci_fusion.estimator.health import Health, RefusedError
from oci_fusion.estimator.report import TimeBase
from oci_fusion.recordings.bags import Bag
from oci_fusion.settings.robot import Settings

LAST_PIECES = 500


def team_time_leads(bag: Bag, settings: Settings) -> dict[TimeBase, int]:
    """Returns how far each time base was ahead of the bag's times, near its end. The report that
    was recorded soonest is taken not to have waited."""
    topics = [topic for topic, kind in bag.kinds.items() if kind == PIECE_TYPE]
    codec = CompactCodec(settings, Health())
    leads: dict[TimeBase, int] = {}
    for record in deque(bag.records(topics) if topics else (), LAST_PIECES):
        with suppress(RefusedError):
            report = codec.decode(record.message)
            if report and report.timing:
                lead = report.sent - record.time
                leads[report.timing.base] = max(lead, leads.pop(report.timing.base, lead))
    return leads
