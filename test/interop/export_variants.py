"""Writes small random transformers, as different exporters and optimizers save them, into the given folder."""

import sys
from pathlib import Path

import torch
import transformers as hf
from onnxruntime.transformers import optimizer

folder = Path(sys.argv[1])
torch.manual_seed(0)
torch.set_num_threads(1)
sizes = dict(vocab_size=96, hidden_size=32, num_hidden_layers=2, num_attention_heads=4, intermediate_size=80)


class FirstOutput(torch.nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model.eval(), names

    def forward(self, *inputs):
        return self.model(**dict(zip(self.names, inputs)))[0]


def export(name, model, names=("input_ids",), dynamo=False, opset=17):
    pictures = names == ("pixel_values",)
    inputs = tuple(torch.ones(2, 3, 32, 32) if pictures else torch.ones(2, 6, dtype=torch.long) for _ in names)
    free = {0: "batch"} if pictures else {0: "batch", 1: "length"}
    axes = {} if dynamo else {"dynamic_axes": {one: free for one in names}}
    path = str(folder / f"{name}.onnx")
    wrapped = FirstOutput(model, names).eval()
    torch.onnx.export(wrapped, inputs, path, input_names=list(names), dynamo=dynamo, opset_version=opset, **axes)
    return path


def config(kind, attention="eager", **options):
    return kind(**sizes, use_cache=False, attn_implementation=attention, **options)


bert = hf.BertModel(config(hf.BertConfig, max_position_embeddings=24), add_pooling_layer=False)
path = export("bert", bert, ("input_ids", "attention_mask", "token_type_ids"), opset=14)
fused = optimizer.optimize_model(path, "bert", num_heads=4, hidden_size=32, opt_level=0)
fused.save_model_to_file(str(folder / "bert-fused.onnx"))
half = optimizer.optimize_model(path, "bert", num_heads=4, hidden_size=32, opt_level=0)
half.convert_float_to_float16(keep_io_types=True)
half.save_model_to_file(str(folder / "bert-fused-half.onnx"))

half = optimizer.optimize_model(path, "bert", num_heads=4, hidden_size=32, opt_level=0)
half.convert_float_to_float16(keep_io_types=False)
half.save_model_to_file(str(folder / "bert-fused-all-half.onnx"), use_external_data_format=True)

roberta = hf.RobertaModel(config(hf.RobertaConfig, "sdpa", max_position_embeddings=24), add_pooling_layer=False)
export("roberta-dynamo", roberta, ("input_ids", "attention_mask"), dynamo=True, opset=18)
export("opt", hf.OPTForCausalLM(config(hf.OPTConfig, ffn_dim=80, word_embed_proj_dim=32)), dynamo=True, opset=20)

vit = hf.ViTForImageClassification(config(hf.ViTConfig, "sdpa", image_size=32, patch_size=8))
export("vit", vit, ("pixel_values",), opset=14)
resnet = hf.ResNetConfig(embedding_size=8, hidden_sizes=[16, 32], depths=[1, 1], layer_type="basic")
export("resnet", hf.ResNetForImageClassification(resnet), ("pixel_values",), opset=13)

llama = hf.LlamaForCausalLM(config(hf.LlamaConfig, "sdpa", num_key_value_heads=2))
export("llama-dynamo", llama, dynamo=True, opset=18)
export("llama-attention", llama, dynamo=True, opset=23)

# Tracing cannot follow the way these models build a causal mask, and the mask does not matter here.
for module in (hf.models.phi3.modeling_phi3, hf.models.gpt_neox.modeling_gpt_neox):
    module.create_causal_mask = lambda **_: None
export("phi3", hf.Phi3ForCausalLM(config(hf.Phi3Config, num_key_value_heads=2, pad_token_id=0)))
export("neox", hf.GPTNeoXForCausalLM(config(hf.GPTNeoXConfig)))

layer = torch.nn.TransformerEncoderLayer(32, 4, 80, batch_first=True)
encoder = torch.nn.TransformerEncoder(layer, 2, enable_nested_tensor=False).eval()
options = dict(input_names=["x"], dynamic_axes={"x": {0: "batch"}}, dynamo=False, opset_version=17)
torch.onnx.export(encoder, (torch.ones(2, 6, 32),), str(folder / "torch-encoder.onnx"), **options)
