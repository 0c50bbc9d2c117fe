"""PyTorch's own gradients, for gradients.test.ts.

    gradients.py FOLDER CASES   save each case as architectures.py does, or exported; a batch in NAME.safetensors;
                                and the gradients on it in NAME-gradients.safetensors
"""

import json
import sys
from pathlib import Path

import torch
from architectures import load
from safetensors.torch import save_file


def batch_of(model):
    if model.main_input_name == "pixel_values":
        return {"pixel_values": torch.randn(3, 3, 16, 16)}
    ids = torch.randint(3, model.config.vocab_size, (3, 11))
    mask = torch.ones_like(ids)
    mask[1, 7:] = 0
    return {"input_ids": ids.masked_fill(mask == 0, model.config.pad_token_id or 0), "attention_mask": mask}


class Logits(torch.nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs):
        return self.model(**dict(zip(self.names, inputs))).logits


def main(folder, cases):
    torch.set_num_threads(1)
    for name, case in cases.items():
        torch.manual_seed(0)
        model = load(folder / name, case)
        feeds = batch_of(model)
        if case.get("export"):
            # Unfolded, so that BatchNorm stays in the graph and the parameters keep their names.
            axes = {key: {0: "batch"} for key in [*feeds, "logits"]}
            options = dict(input_names=list(feeds), output_names=["logits"], dynamic_axes=axes, dynamo=False)
            wrapped = Logits(model, list(feeds)).eval()
            torch.onnx.export(wrapped, tuple(feeds.values()), folder / f"{name}.onnx", do_constant_folding=False, **options)
        for module in model.modules():
            module.train(isinstance(module, torch.nn.BatchNorm2d))
        if model.can_generate():
            labels = feeds["input_ids"].masked_fill(feeds["attention_mask"] == 0, -100)
        else:
            labels = feeds["labels"] = torch.tensor([1, 0, 1])
        model(**{**feeds, "labels": labels}).loss.backward()
        save_file(feeds, folder / f"{name}.safetensors")
        gradients = {key: parameter.grad for key, parameter in model.named_parameters()}
        save_file(gradients, folder / f"{name}-gradients.safetensors")


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
