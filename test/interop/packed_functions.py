"""Checks each model in a folder, and prints the operators that ONNX Runtime leaves after constant folding."""

import json
import sys
from pathlib import Path

import onnx
import onnxruntime

folder = Path(sys.argv[1])
left = {}
for path in sorted(folder.glob("*.onnx")):
    onnx.checker.check_model(str(path), full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(folder / "folded")
    onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    folded = onnx.load(folder / "folded", format="protobuf")
    left[path.stem] = [node.op_type for node in folded.graph.node]
print(json.dumps(left))
