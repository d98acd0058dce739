"""Writing a network as ONNX.

PyTorch's exporter takes seconds, and puts paths and stack traces into the file, so that no two would be the same.
"""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from torch import fx, nn

from entropy_cli.core.planes import Array
from entropy_cli.models.registry import NETWORK_PRODUCER

_OPSET = 13  # which OpenCV 4.10 reads
_IR_VERSION = 7  # of the file format; the first that has this opset
_PLAIN_LAYERS = {nn.ReLU: "Relu", nn.Sigmoid: "Sigmoid"}
_INPUT = "pixels"
_OUTPUT = "probabilities"


class _Operation(NamedTuple):
    """One node of an ONNX graph, without its inputs from other nodes."""

    kind: str
    constants: list[Array]
    attributes: dict[str, Any]


def export_onnx(network: nn.Module, channels: int, outputs: int) -> bytes:
    """Return the ONNX file of a network that maps (1, channels, y, x) to (1, outputs, y, x).

    Only convolutions with a stride of 2 may read the pixels. They get each square of four as four channels instead,
    which gives the same numbers; OpenCV is slow on few channels.
    """
    nodes, constants = list[Any](), list[Any]()

    def add_node(operation: _Operation, inputs: list[str], name: str) -> str:
        """Append an operation and its constants to the graph, and return the name of its result."""
        stored = {f"{name}_{index}": values for index, values in enumerate(operation.constants)}
        constants.extend(numpy_helper.from_array(np.asarray(stored[key], np.float32), key) for key in stored)
        nodes.append(helper.make_node(operation.kind, [*inputs, *stored], [name], f"to_{name}", **operation.attributes))
        return name

    pixels, *steps, end = fx.Tracer().trace(network).nodes
    squares = np.eye(4 * channels).reshape(-1, channels, 2, 2)
    folding = _Operation("Conv", [squares], {"kernel_shape": [2, 2], "strides": [2, 2]})
    names = {pixels: add_node(folding, [_INPUT], "folded")}  # of each traced step's result
    for step in steps:
        inputs, name = [names[argument] for argument in step.args], _OUTPUT if step is end.args[0] else step.name
        if step.target is operator.add:
            names[step] = add_node(_Operation("Add", [], {}), inputs, name)
        elif isinstance(layer := network.get_submodule(step.target), nn.Identity):
            names[step] = inputs[0]
        else:
            describe = _describe_folded_convolution if pixels in step.args else _describe_layer
            names[step] = add_node(describe(layer), inputs, name)
    first, last = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, count, "height", "width"])
        for name, count in ((_INPUT, channels), (_OUTPUT, outputs))
    )
    model = helper.make_model(
        helper.make_graph(nodes, "network", [first], [last], constants),
        producer_name=NETWORK_PRODUCER,
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    return model.SerializeToString(deterministic=True)


def _describe_layer(layer: nn.Module) -> _Operation:
    """Return a layer as an operation of ONNX."""
    if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
        window = {"kernel_shape": layer.kernel_size, "strides": layer.stride, "pads": layer.padding * 2}
        parameters = [values.detach().cpu().numpy() for values in layer.parameters()]
        return _Operation("ConvTranspose" if layer.transposed else "Conv", parameters, window)
    if isinstance(layer, nn.MaxPool2d):
        window = {"kernel_shape": [layer.kernel_size] * 2, "strides": [layer.stride] * 2, "pads": [layer.padding] * 4}
        return _Operation("MaxPool", [], window)
    if isinstance(layer, nn.Upsample):
        region, scales = np.zeros(0), np.array([1, 1, layer.scale_factor, layer.scale_factor])
        return _Operation(
            "Resize", [region, scales], {"mode": "linear", "coordinate_transformation_mode": "half_pixel"}
        )
    return _Operation(_PLAIN_LAYERS[type(layer)], [], {})


def _describe_folded_convolution(layer: nn.Conv2d) -> _Operation:
    """Return a convolution of stride 2 as one of stride 1, on pixels whose squares of four have become channels."""
    assert layer.stride == (2, 2)
    kernels, biases = _describe_layer(layer).constants
    radius, side = layer.padding[0], layer.padding[0] + 1
    extension = radius % 2, 1 - radius % 2  # to an even size that begins on an even pixel
    by_square = np.pad(kernels, [(0, 0), (0, 0), extension, extension]).reshape(len(kernels), -1, side, 2, side, 2)
    folded = by_square.transpose(0, 1, 3, 5, 2, 4).reshape(len(kernels), -1, side, side)
    before, after = side // 2, (side - 1) // 2
    return _Operation("Conv", [folded, biases], {"kernel_shape": [side, side], "pads": [before, before, after, after]})
