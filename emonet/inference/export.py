"""A decoder as an ONNX graph, from preprocessed windows to probabilities."""

import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import emonet
from emonet.errors import InputError
from emonet.features import Covariance, DifferentialEntropy
from emonet.files import atomic
from emonet.inference.decoder import Decoder

log = logging.getLogger(__name__)

_TOLERANCE = 1e-4
_SUPPORTED = "HCNN, SAE, lowrank and most networks of your own can be exported."


class _Graph(nn.Module):
    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.model, self.features, self.sfreq = decoder.model, decoder.frontend.features, decoder.sfreq
        self.recentre = None if decoder.centre is None else self.features.recentring(decoder.centre)

    def forward(self, windows: Tensor) -> Tensor:
        x = self.features(windows, self.sfreq)
        return self.model(self.recentre(x) if self.recentre else x).softmax(dim=-1)


def export_onnx(decoder: Decoder, path: Path) -> tuple[tuple[int, int], float]:
    """Write the graph once ONNX Runtime agrees with torch. Gives a window's shape, and the largest difference."""
    frontend, name = decoder.frontend, decoder.blueprints[0].cls.__name__
    if not isinstance(frontend.features, DifferentialEntropy | Covariance):
        raise InputError(f"{type(frontend.features).__name__} features have no ONNX form. {_SUPPORTED}")
    if frontend.window.length is None:
        raise InputError("ONNX needs windows of one length. Train with a window.length in seconds.")
    try:
        import onnxruntime
        import onnxscript  # noqa: F401 (torch's exporter needs it)
    except ImportError as error:
        raise InputError("Exporting needs an extra. In emonet's folder, run: pip install '.[onnx]'") from error
    shape = len(decoder.channels), round(frontend.window.length * frontend.sfreq)
    probe = torch.from_numpy(20 * np.random.default_rng(0).standard_normal((7, *shape), np.float32))
    graph = _Graph(decoder).eval()
    try:
        content = _serialise(graph, probe[:2], _metadata(decoder, shape))
        found = onnxruntime.InferenceSession(content).run(None, {"windows": probe.numpy()})[0]
    except Exception as error:  # the exporter and the runtime have many kinds
        raise InputError(f"{name} has a step that ONNX lacks ({type(error).__name__}). {_SUPPORTED}") from error
    with torch.no_grad():
        difference = float(np.abs(found - graph(probe).numpy()).max())
    if not difference <= _TOLERANCE:
        raise InputError(f"ONNX Runtime differs from torch by {difference:.1g}, so nothing was written. {_SUPPORTED}")
    if decoder.centre is not None:
        log.warning(f"The graph stays centred on {decoder.centred_on}.")
    with atomic(path) as file:
        file.write(content)
    return shape, difference


def _serialise(graph: nn.Module, example: Tensor, metadata: dict[str, object]) -> bytes:
    names = {"input_names": ["windows"], "output_names": ["probabilities"]}
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            traced = torch.export.export(
                graph, (example,), dynamic_shapes=({0: torch.export.Dim("batch", min=1)},), strict=False
            )
            program = torch.onnx.export(traced, dynamo=True, verbose=False, **names)  # type: ignore[arg-type]
    finally:
        logging.disable(logging.NOTSET)
    assert program is not None
    model = program.model_proto
    del model.graph.metadata_props[:]
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this machine
    for key, value in metadata.items():
        model.metadata_props.add(key=key, value=json.dumps(value, ensure_ascii=False))
    return model.SerializeToString()


def _metadata(decoder: Decoder, shape: tuple[int, int]) -> dict[str, object]:
    frontend = decoder.frontend
    return {
        "input": f"windows: float32 (batch, {shape[0]} channels, {shape[1]} samples), already preprocessed",
        "output": "probabilities: float32 (batch, classes)",
        "channels": decoder.channels,
        "sfreq": decoder.sfreq,
        "unit": "uV",
        "preprocess": asdict(frontend.preprocess),
        "window": asdict(frontend.window),
        "classes": decoder.classes,
        "centred_on": decoder.centred_on,
        "emonet_version": emonet.__version__,
    }
