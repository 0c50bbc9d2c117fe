/** The task heads of encoders. Each ends the graph. */
import { type Activation, layerNorm, linear, tokenTables } from "./layers.js";
import { BATCH, type Network, SEQUENCE } from "./network.js";

/** The state of the first token, which stands for the whole input. */
export function firstToken(network: Network, hidden: string): string {
  return network.op("Gather", [hidden, network.integer(0)], { axis: 1 });
}

/** A score for each label. `leading` names the dimensions before the labels. */
export function classify(network: Network, name: string, input: string, width: number, leading = [BATCH]): void {
  const [labels] = network.checkpoint.take(`${name}.weight`, [null, width])[1].dims;
  network.output("logits", linear(network, name, input, [width, labels]), [...leading, labels]);
}

export function answerSpan(network: Network, hidden: string, width: number): void {
  const scores = linear(network, "qa_outputs", hidden, [width, 2]);
  for (const [index, name] of ["start_logits", "end_logits"].entries()) {
    network.output(name, network.op("Gather", [scores, network.integer(index)], { axis: 2 }), [BATCH, SEQUENCE]);
  }
}

export interface TokenPredictor {
  readonly dense: string;
  readonly activation: Activation;
  readonly norm: string;
  readonly decoder: string;
  /** Where the decoder's bias is saved when it has a second name. */
  readonly bias?: string;
}

interface TokenTable {
  readonly name: string;
  readonly size: number;
  readonly width: number;
  readonly tied: boolean;
}

export function predictTokens(
  network: Network,
  hidden: string,
  head: TokenPredictor,
  table: TokenTable,
  epsilon: number,
): void {
  const { size, width, tied } = table;
  const transformed = head.activation(network, linear(network, head.dense, hidden, [width, width]));
  const normalized = layerNorm(network, head.norm, transformed, width, epsilon);
  const [, weight] = tokenTables(network, tied, table.name, `${head.decoder}.weight`);
  const bias = [`${head.decoder}.bias`, head.bias].find((name) => name && network.checkpoint.has(name)) ?? head.bias;
  const logits = linear(network, head.decoder, normalized, [width, size], { weight, bias });
  network.output("logits", logits, [BATCH, SEQUENCE, size]);
}
