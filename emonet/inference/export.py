"""A decoder as an ONNX graph, from preprocessed windows to probabilities or ratings."""

import json
import logging
import warnings
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

import emonet
from emonet.errors import InputError
from emonet.files import atomic
from emonet.inference.decoder import Decoder
from emonet.notes import note
from emonet.own_code import is_ours
from emonet.runtime.precision import exporting

_TOLERANCE = 1e-4
_MOST_WINDOWS = 1 << 24  # in a batch; torch 2.7 cannot trace without a bound
_SUPPORTED = "lowrank, tangent and most networks can be exported, on de, covariance, raw or your own features."


class _Frozen(TorchFunctionMode):
    """Skips a forward pass's writes to its own weights, such as a max-norm constraint's. A graph cannot hold them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if args and isinstance(args[0], nn.Parameter):
            if getattr(func, "__self__", None) is Tensor.data:
                return args[0] if name == "__get__" else None
            if name.endswith("_") and not name.endswith("__"):
                return args[0]
        return func(*args, **kwargs or {})


class _Graph(nn.Module):
    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        self.model = decoder.model
        self.sfreq = decoder.sfreq
        self.regression = bool(decoder.targets)
        self.features = [branch.frontend.features for branch in decoder.leaders]
        self.adaptations = [
            branch.adaptation.begin(branch.frontend.features) if branch.adaptation else None
            for branch in decoder.leaders
        ]

    def forward(self, windows: Tensor) -> Tensor:
        inputs = []
        for features, adapt in zip(self.features, self.adaptations, strict=True):
            x = features(windows, self.sfreq)
            inputs.append(adapt(x) if adapt else x)
        side_by_side = inputs[0] if len(inputs) == 1 else torch.cat([x.flatten(1) for x in inputs], dim=1)
        with _Frozen() if exporting() else nullcontext():
            outputs = self.model(side_by_side)
        return outputs if self.regression else outputs.softmax(dim=-1)


def export_onnx(decoder: Decoder, path: Path) -> tuple[tuple[int, int], float]:
    """Write the graph once ONNX Runtime agrees with torch. Gives a window's shape, and the largest difference."""
    frontend, name = decoder.frontend, decoder.name
    for features in (branch.frontend.features for branch in decoder.leaders):
        if is_ours(features) and not features.exportable:
            raise InputError(f"{type(features).__name__} features have no ONNX form. {_SUPPORTED}")
    if decoder.uses_past:
        raise InputError(
            "The graph takes each window alone, and this decoder draws on earlier ones. Use decoder.stream, or train "
            "without context, adapt=running and gru."
        )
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
    with torch.no_grad():
        expected = graph(probe).numpy()  # first, so that any constraint has been applied
    try:
        content = _serialise(graph, probe[:2], _metadata(decoder, shape))
        found = onnxruntime.InferenceSession(content).run(None, {"windows": probe.numpy()})[0]
    except Exception as error:  # the exporter and the runtime have many kinds
        raise InputError(f"{name} has a step that ONNX lacks ({type(error).__name__}). {_SUPPORTED}") from error
    difference = float(np.abs(found - expected).max() / max(np.abs(expected).max(), 1))
    if not difference <= _TOLERANCE:
        raise InputError(f"ONNX Runtime differs from torch by {difference:.1g}, so nothing was written. {_SUPPORTED}")
    if decoder.centre is not None:
        note(f"The graph stays centred on {decoder.centred_on}.")
    if decoder.smooth:
        note(f"The graph takes each window alone. Average its outputs over {decoder.smooth:g} s yourself.")
    with atomic(path) as file:
        file.write(content)
    return shape, difference


def _serialise(graph: nn.Module, example: Tensor, metadata: dict[str, object]) -> bytes:
    names = {"input_names": ["windows"], "output_names": [str(metadata["output"]).partition(":")[0]]}
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            traced = torch.export.export(
                graph,
                (example,),
                dynamic_shapes=({0: torch.export.Dim("batch", min=1, max=_MOST_WINDOWS)},),
                strict=False,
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
        "output": "ratings: float32 (batch, targets)" if decoder.targets else "probabilities: float32 (batch, classes)",
        "targets": decoder.targets,
        "smooth": decoder.smooth,
        "channels": decoder.channels,
        "sfreq": decoder.sfreq,
        "unit": "uV",
        "preprocess": frontend.preprocess.describe(),
        "window": asdict(frontend.window),
        "classes": decoder.classes,
        "centred_on": decoder.centred_on,
        "emonet_version": emonet.__version__,
    }
