"""ONNX Runtime's own quantizations of an export: peers.py int8|int4 SOURCE.onnx TARGET.onnx"""

import sys

from onnxruntime.quantization import QuantType, quantize_dynamic
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

kind, source, target = sys.argv[1:]
if kind == "int8":
    quantize_dynamic(source, target, per_channel=True, weight_type=QuantType.QInt8, use_external_data_format=True)
else:
    # Accuracy level 4 computes in int8, which is its fastest setting on a CPU.
    quantizer = MatMulNBitsQuantizer(source, block_size=32, is_symmetric=True, accuracy_level=4)
    quantizer.process()
    quantizer.model.save_model_to_file(target, use_external_data_format=True)
