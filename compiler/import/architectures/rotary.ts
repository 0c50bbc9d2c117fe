/** Rotary position embeddings ("RoFormer"), with the frequency scalings that stretch a model's context. */
import { storedTensor } from "../../../runtime/onnx/build.js";
import { CAST, type Network } from "./network.js";
import type { Settings } from "./settings.js";

const MAX_HEAD_SIZE = 1 << 16;

interface Rope {
  readonly settings: Settings;
  readonly base: number;
  readonly headSize: number;
  /** The context that the model was first trained on. */
  readonly trainedLength: number;
}

interface Scaling {
  /** How far a frequency moves to its value divided by `factor`: 0 is not at all, 1 is all the way. */
  slowing(frequency: number, index: number): number;
  /** Multiplies the cosines and sines. */
  readonly amplitude?: number;
}

const clamp = (share: number): number => Math.min(Math.max(share, 0), 1);

/** Slows waves by how few turns they make over the trained context. */
function llama3({ settings, trainedLength }: Rope): Scaling {
  const [few, many] = [settings.number("low_freq_factor"), settings.number("high_freq_factor")];
  return { slowing: (frequency) => clamp((many - (trainedLength * frequency) / (2 * Math.PI)) / (many - few)) };
}

/** "YaRN: Efficient Context Window Extension of Large Language Models". */
function yarn({ settings, base, headSize, trainedLength }: Rope): Scaling {
  const indexOf = (turns: number) =>
    (headSize * Math.log(trainedLength / (2 * Math.PI * turns))) / (2 * Math.log(base));
  const [fast, slow] = [indexOf(settings.number("beta_fast", 32)), indexOf(settings.number("beta_slow", 1))];
  const whole = settings.flag("truncate", true);
  const first = Math.max(whole ? Math.floor(fast) : fast, 0);
  const last = Math.min(whole ? Math.ceil(slow) : slow, headSize - 1);

  const gain = (weight: number) => 1 + 0.1 * weight * Math.log(Math.max(settings.number("factor"), 1));
  const [above, below] = [settings.number("mscale", 0), settings.number("mscale_all_dim", 0)];
  return {
    slowing: (_, index) => clamp((index - first) / (last - first || 0.001)),
    amplitude: settings.number("attention_factor", above && below ? gain(above) / gain(below) : gain(1)),
  };
}

const SCALINGS: Readonly<Record<string, (rope: Rope) => Scaling>> = {
  default: () => ({ slowing: () => 0 }),
  linear: () => ({ slowing: () => 1 }),
  llama3,
  yarn,
};

function frequenciesOf(model: Settings, headSize: number): { frequencies: number[]; amplitude: number } {
  if (headSize % 2 !== 0 || headSize > MAX_HEAD_SIZE)
    throw model.invalid("head_dim", `even and at most ${MAX_HEAD_SIZE}`);
  // `transformers` 5 gathers everything under rope_parameters.
  const section = model.has("rope_scaling") ? "rope_scaling" : "rope_parameters";
  const settings = model.section(section);
  for (const level of [model, settings]) level.only({ partial_rotary_factor: 1, rope_interleaved: false });
  const kindKey = settings.has("rope_type") ? "rope_type" : "type";
  if (!settings.has(kindKey) && ["factor", "full_attention"].some((key) => settings.has(key)))
    throw model.unsupported(section);
  const kind = settings.choice(kindKey, Object.keys(SCALINGS));
  const factor = kind === "default" ? 1 : settings.number("factor");
  const base = settings.number("rope_theta", model.number("rope_theta", 10_000));
  const trainedLength = settings.integer(
    "original_max_position_embeddings",
    model.integer("max_position_embeddings", 2048),
  );

  const { slowing, amplitude = 1 } = SCALINGS[kind]({ settings, base, headSize, trainedLength });
  const frequencies = Array.from({ length: headSize / 2 }, (_, index) => {
    const frequency = base ** ((-2 * index) / headSize);
    return frequency + slowing(frequency, index) * (frequency / factor - frequency);
  });
  if (!frequencies.every(Number.isFinite)) throw model.invalid(section, "settings that give finite frequencies");
  return { frequencies, amplitude };
}

/** Computes the angles once, and returns the rotation of a [batch, heads, sequence, size] value. */
export function rotary(network: Network, settings: Settings, positions: string, headSize: number) {
  const { frequencies, amplitude } = frequenciesOf(settings, headSize);
  network.scope = "rotary";
  const table = storedTensor("float32", [headSize], Float32Array.from([...frequencies, ...frequencies]));
  const steps = network.op("Unsqueeze", [
    network.op("Cast", [positions], { to: CAST.float32 }),
    network.integers([1, 3]),
  ]);
  const angles = network.op("Mul", [steps, network.constant("rotary.frequencies", table)]);
  const [cosines, sines] = ["Cos", "Sin"]
    .map((op) => network.op(op, [angles]))
    .map((wave) => (amplitude === 1 ? wave : network.op("Mul", [wave, network.float(amplitude)])));

  return (value: string): string => {
    const slice = (start: number, end: number) =>
      network.op("Slice", [value, network.integers([start]), network.integers([end]), network.integers([3])]);
    const [first, second] = [slice(0, headSize / 2), slice(headSize / 2, headSize)];
    const turned = network.op("Concat", [network.op("Neg", [second]), first], { axis: -1 });
    return network.op("Add", [network.op("Mul", [value, cosines]), network.op("Mul", [turned, sines])]);
  };
}
