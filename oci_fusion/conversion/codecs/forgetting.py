"""A report that is too large says less. Its sender still remembers all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from oci_fusion.estimator.report import Belief
from oci_fusion.models.bounds import rounded_up


def forgetting(belief: Belief) -> Iterator[Belief]:
    """The belief, and then each time without the older half of its remembered errors."""
    yield belief
    while tags := belief.remembered:
        newest = sorted(tags, key=lambda tag: -tag.tick)[: len(tags) // 2]
        recalled = {tag: extras for tag, extras in belief.recalled.items() if tag in newest}
        kept, private = np.ix_(*[belief.block_rows(newest)] * 2), belief.private
        belief = replace(
            belief,
            joint_bound=rounded_up(belief.joint_bound[kept]),
            remembered=tuple(recalled),
            remembered_extras=tuple(recalled.values()),
            private=private and private._replace(rest=rounded_up(private.rest[kept])),
        )
        yield belief
