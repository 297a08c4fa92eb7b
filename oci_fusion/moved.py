"""Keeps the modules and names of every release importable from where they were."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

ROOMS = {  # modules of release 0.2 that kept their names, one folder further down
    "estimator.motion": "odometry_errors trail reckoning",
    "estimator.readings": "observation observation_buffer late_readings packing",
    "estimator.monitor": "input_watch",
    "evaluation.methods": "baselines central kalman pairwise team_filter",
    "evaluation.runs": "offline live monte_carlo truth results",
    "evaluation.reporting": "metrics plots ellipsoids team_map html_page export learned_files",
}
# Each released module, and where its names are now. `old=new` is a name that changed.
MOVED = {
    **{
        f"{room.partition('.')[0]}.{name}": f"{room}.{name}"
        for room, names in ROOMS.items()
        for name in names.split()
    },
    "estimator.blocks": "models.blocks",
    "estimator.covariance": "estimator.stated_noise models.bounds",
    "estimator.kinds": "models.kinds",
    "estimator.linearise": "estimator.fusion.linearise estimator.fusion.gate "
    "estimator.fusion.copies Readings=Innovations",
    "estimator.observations": "estimator.readings.observation "
    "estimator.readings.observation_buffer",
    "estimator.paths": "models.motion",
    "estimator.prior": "estimator.fusion.prior",
    "estimator.fusion.prior": "estimator.fusion.prior estimator.fusion.recipes "
    "estimator.fusion.known_bounds estimator.fusion.private_noise",
    "estimator.recovery": "estimator.locating.recovery",
    "estimator.startup": "estimator.locating.startup calls_0_1",
    "estimator.report": "estimator.report models.state Observations=ObservationBatch "
    "News=LatestNoise",
    "estimator.settings": "settings.robot settings.inputs settings.fields settings.checks "
    "calls_0_1 Input=any_input",
    "estimator.spaces": "models.spaces",
    "estimator.system": "estimator.fusion.stacking System=StackedRows stack_system=stack_rows",
    "estimator.tick": "estimator.fusion.tick",
    "estimator.weighting": "estimator.fusion.weighting",
    "evaluation.bags": "recordings.bags",
    "evaluation.checkup": "recordings.bag_faults Checkup=BagFaults",
    "evaluation.files": "settings.text_files recordings.staging",
    "evaluation.launching": "ros.launching",
    "evaluation.mrclam": "recordings.mrclam",
    "evaluation.reporting.html_page": "evaluation.reporting.html_page "
    "evaluation.reporting.fault_cards",
    "evaluation.page": "evaluation.reporting.html_page report_page=html_page",
    "evaluation.problem_files": "settings.problem_files",
    "evaluation.processes": "ros.processes",
    "evaluation.radio": "simulation.radio settings.radio",
    "evaluation.records": "recordings.records",
    "evaluation.resources": "settings.resources",
    "evaluation.results": "evaluation.runs.results evaluation.runs.truth",
    "evaluation.scenario": "simulation.scenario",
    "evaluation.simulator": "simulation.simulator",
    "evaluation.storage": "recordings.storage",
    "evaluation.survey": "recordings.survey",
    "evaluation.team": "recordings.team",
    "ros.declaration": "ros.node_parameters",
    "ros.frontend": "conversion.frontend",
    "ros.inputs": "conversion.inputs conversion.readers.base calls_0_1",
    "ros.messages": "conversion.messages",
    "ros.outputs": "conversion.outputs",
    "ros.parameters": "settings.parameters settings.fields",
    "ros.reports": "conversion.codecs.full conversion.codecs.base",
    "ros.sensors": "simulation.sensors",
    "estimator.fusion.layout": "estimator.fusion.columns Layout=ColumnLayout",
    "conversion.codecs.released_view": "conversion.codecs.view_0_1 calls_0_1 as_released=as_0_1",
    "estimator.odometry": "estimator.motion.odometry estimator.motion.steps "
    "estimator.motion.combining",
    "released": "calls_0_1",
    "estimator.fusion.copies": "estimator.fusion.copies conversion.codecs.view_0_1 "
    "RELEASED_REACH=REACH_OF_0_1",
    "estimator.fusion.correction": "estimator.fusion.correction swing=lever_of_shift "
    "swung=bound_at_shift",
    "estimator.fusion.joint": "estimator.fusion.joint Block=BoundBlock",
    "estimator.fusion.memory": "estimator.fusion.memory WARY=AFTER_ABSENCE",
    "estimator.monitor.health": "estimator.health",
    "estimator.readings.stated_noise": "estimator.stated_noise",
    "estimator.motion.live_pose": "estimator.live_pose",
    "estimator.strangers": "estimator.readings.unknown_targets Strangers=UnknownTargets",
    "estimator.monitor.strangers": "estimator.readings.unknown_targets Strangers=UnknownTargets",
    "estimator.locating.rivals": "estimator.motion.hypotheses",
    "models.gliding": "models.constant_velocity calls_0_3 glide=constant_velocity",
    "models.motion": "models.motion Glide=ConstantVelocityMotion",
    "estimator.locating.recovery": "estimator.locating.recovery estimator.locating.linearity",
    "estimator.dormant": "estimator.augmentation Dormant=Augmentation",
    "estimator.locating.search": "estimator.locating.search estimator.motion.located",
}


class _Forwarding(Loader):
    """Runs the module if it still exists, and forwards the names that it lacks."""

    def __init__(self, entry: str, own: Loader | None) -> None:
        self._homes = [f"oci_fusion.{word}" for word in entry.split() if "=" not in word]
        self._renamed = dict(word.split("=") for word in entry.split() if "=" in word)
        self._own = own

    def exec_module(self, module: ModuleType) -> None:
        def forward(name: str) -> Any:
            for home in self._homes if not name.startswith("__") else ():
                names = vars(importlib.import_module(home))
                if self._renamed.get(name, name) in names:
                    return names[self._renamed.get(name, name)]
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = forward
        if self._own is not None:
            self._own.exec_module(module)
            return
        names = {name for home in self._homes for name in vars(importlib.import_module(home))}
        vars(module)["__all__"] = sorted(n for n in {*names, *self._renamed} if n[0] != "_")


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != "oci_fusion" or inner not in MOVED:
            return None
        # Only a module that lists itself still exists: an upgrade can leave old files behind.
        found = PathFinder.find_spec(name, path) if inner in MOVED[inner].split() else None
        spec = found or ModuleSpec(name, None)
        spec.loader = _Forwarding(MOVED[inner], spec.loader)
        return spec


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _Finder())
