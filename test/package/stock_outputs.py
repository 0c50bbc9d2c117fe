"""Runs each model of a JSON file of `{path: feeds}` in ONNX Runtime, and prints the outputs in the same encoding."""

import base64
import json
import sys

import numpy as np
import onnx
import onnxruntime


def outputs_of(path, feeds):
    onnx.checker.check_model(path)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    arrays = {
        name: np.frombuffer(base64.b64decode(feed["data"]), feed["type"]).reshape(feed["dims"])
        for name, feed in feeds.items()
    }
    return {
        output.name: {"type": str(array.dtype), "dims": array.shape, "data": base64.b64encode(array.tobytes()).decode()}
        for output, array in zip(session.get_outputs(), session.run(None, arrays))
    }


with open(sys.argv[1], encoding="utf-8") as file:
    print(json.dumps([outputs_of(path, feeds) for path, feeds in json.load(file).items()]))
