"""Import paths of earlier releases, which go on working after their code has moved."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

#: Each released module or package below ``emonet``, and where it is today.
MOVED = {
    "cli.classes": "config.imports",
    "cli.composing": "config.composing",
    "cli.experiment": "config.experiment",
    "cli.keys": "config.keys",
    "cli.members": "config.members",
    "cli.settings": "config.settings",
    "data.formats.roles": "data.channels.roles",
    "evaluation.experiment": "study.experiment",
    "evaluation.importance": "analysis.importance",
    "evaluation.planning": "study.planning",
    "evaluation.scoring": "study.scoring",
    "evaluation.selection": "training.selection",
    "features.entropy_kernel": "features.entropy",
    "features.frontend.adaptation": "features.frontend.centres",
    "features.joined": "inference.branch",
    "features.threads": "runtime.threads",
    "inference.cgroups": "runtime.cgroups",
    "inference.devices": "runtime.devices",
    "inference.smoothing": "features.context",
    "models.blueprint": "models.spec",
    "models.classifiers": "models.classical.classifiers",
    "models.csp": "models.covariance.csp",
    "models.dgcnn": "models.networks.dgcnn",
    "models.dice": "models.keyed_random",
    "models.distances": "models.classical.distances",
    "models.eegnet": "models.networks.eegnet",
    "models.estimator": "models.classical.estimator",
    "models.evidence": "models.gpfa.evidence",
    "models.filter_charts": "models.covariance.filter_charts",
    "models.hcnn": "models.networks.hcnn",
    "models.hcnn_kernel": "models.networks.hcnn_kernel",
    "models.knn": "models.classical.knn",
    "models.lowrank": "models.covariance.lowrank",
    "models.matrix_linear": "models.covariance.matrix_linear",
    "models.matrix_loss": "models.covariance.matrix_loss",
    "models.per_band": "models.ensemble",
    "models.qda": "models.gpfa.qda",
    "models.sae": "models.networks.sae",
    "models.spatial": "models.covariance.spatial",
    "models.svm": "models.classical.svm",
    "models.tangent": "models.covariance.tangent",
    "models.tsception": "models.networks.tsception",
    "runs.ensemble": "study.decoders",
    "runs.finetuning": "study.pretrained",
    "runs.resources": "runtime.resources",
    "runs": "study",  # after its modules that went elsewhere
    "training.job": "training.fit",
    "training.keeper": "training.best_epoch",
    "training.leases": "runtime.leases",
    "training.members": "training.stacked_weights",
    "training.recipe": "training.optimization",
    "training.ways": "training.strategies",
    "training.workers": "runtime.workers",
}


def current_path(released: str) -> str | None:
    """Give today's path of a module that has moved, such as ``emonet.models.hcnn``, or ``None`` for any other."""
    for old, new in MOVED.items():
        if f"{released}.".startswith(f"emonet.{old}."):
            return released.replace(f"emonet.{old}", f"emonet.{new}", 1)
    return None


class MovedModules(MetaPathFinder, Loader):
    """Answers the import of a released path with the module that has taken its place."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        current = current_path(name)
        if current is None or find_spec(current) is None:
            return None
        return ModuleSpec(name, self, loader_state=current)

    def exec_module(self, module: ModuleType) -> None:
        # Python hands the importer whatever stands in sys.modules afterwards.
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)  # type: ignore[union-attr]
