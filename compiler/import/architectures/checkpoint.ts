import { SparsecError } from "../../../runtime/errors.js";
import type { StoredTensor } from "../../../runtime/onnx/ir.js";

const FLOAT_TYPES = ["float32", "float16", "bfloat16", "float64"];

/** Buffers, copies of tied tensors and pretraining heads, which checkpoints carry and inference does not read. */
const SPARE = [
  /(position_ids|token_type_ids|\.attn\.(masked_)?bias|inv_freq|num_batches_tracked|mask_token)$/,
  /^(\w+\.)?(pooler|cls|lm_head|vocab_projector)\./,
];

/** Tensors by the names that `transformers` uses today, whichever spelling they were saved under. */
export class Checkpoint {
  private readonly taken = new Set<string>();

  /** @param prefix What a model with a task head puts before the names of its body, such as `bert`. */
  constructor(
    private readonly tensors: ReadonlyMap<string, StoredTensor>,
    private readonly prefix: string,
  ) {}

  has(name: string): boolean {
    return this.savedName(name) !== undefined;
  }

  /** The tensor and its saved name. A null in `dims` allows any size. */
  take(name: string, dims: readonly (number | null)[]): [string, StoredTensor] {
    const saved = this.savedName(name);
    const tensor = saved === undefined ? undefined : this.tensors.get(saved);
    const hint = "Check that config.json and the weights were saved from the same model.";
    if (saved === undefined || !tensor) {
      throw new SparsecError("checkpoint-mismatch", `The checkpoint has no tensor ${name}.`, hint);
    }
    if (!FLOAT_TYPES.includes(tensor.type)) {
      const message = `${saved} is stored as ${tensor.type}, so the checkpoint is already quantized.`;
      throw new SparsecError("checkpoint-quantized", message, "Start from the model's unquantized checkpoint.");
    }
    if (tensor.dims.length !== dims.length || dims.some((size, axis) => size !== null && size !== tensor.dims[axis])) {
      const expected = dims.map((size) => size ?? "any").join(", ");
      const message = `${saved} has shape [${tensor.dims.join(", ")}], but config.json implies [${expected}].`;
      throw new SparsecError("checkpoint-mismatch", message, hint);
    }
    this.taken.add(saved);
    return [saved, tensor];
  }

  /** Weights that the graph does not use, which hint at a config that describes another model. */
  unused(): string[] {
    return [...this.tensors.keys()].filter((name) => !this.taken.has(name) && !SPARE.some((spare) => spare.test(name)));
  }

  private savedName(name: string): string | undefined {
    const legacy = name.replace(/LayerNorm\.weight$/, "LayerNorm.gamma").replace(/LayerNorm\.bias$/, "LayerNorm.beta");
    return [name, legacy]
      .flatMap((spelling) => [spelling, `${this.prefix}.${spelling}`])
      .find((spelling) => this.tensors.has(spelling));
  }
}
