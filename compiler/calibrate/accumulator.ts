import { SparsecError } from "../../runtime/errors.js";
import type { GramSum } from "../linalg/device.js";
import { add, assign, copy, mirrorLower, scale, subtract } from "../linalg/entrywise.js";
import { type Matrix, type Matrix64, matrixOf, rowRange, view, zeros, zeros64 } from "../linalg/matrix.js";
import { indices, pickRows } from "../linalg/permute.js";
import { multiply, sumGram } from "../linalg/product.js";
import { columnDots, columnNorms, columnSums } from "../linalg/reduce.js";
import type { StatisticName, Statistics } from "../methods/layer.js";
import { statisticsOf } from "./statistics.js";

const ROWS_FOR_METHODS = 2048;
const TOKENS_KEPT_WHOLE = 32768;
/** Kept even when no method asks, to measure each module's output error for the report. */
export const ROWS_FOR_ERROR = 256;
/** Short samples are pooled to this many rows, since each Gram update also makes a pass over the whole matrix. */
const BATCH_ROWS = 1024;

/** Sums the statistics of one module input over the calibration samples. */
export class Accumulator {
  private tokens = 0;
  private readonly energy: Matrix64;
  private readonly sum: Matrix64;
  private readonly magnitude: Matrix64;
  private readonly samples: Matrix[] = [];
  private readonly gram?: { readonly total: Matrix64; readonly sum: GramSum; readonly batch: Matrix; filled: number };
  private readonly drift?: {
    readonly cross: Matrix64;
    readonly energy: Matrix64;
    readonly work: Matrix;
    delta: Matrix;
  };
  private readonly picked: Matrix;
  private pickedCount = 0;
  /** Every `spacing`-th token is picked. It doubles when the buffer fills, because the total is not known ahead. */
  private spacing = 1;

  constructor(
    private readonly owner: string,
    private readonly width: number,
    private readonly needs: ReadonlySet<StatisticName>,
  ) {
    this.energy = zeros64(1, width);
    this.sum = zeros64(1, width);
    this.magnitude = zeros64(1, width);
    this.picked = zeros(2 * this.rowLimit, width);
    if (needs.has("gram")) {
      const total = zeros64(width, width);
      this.gram = { total, sum: sumGram(total, BATCH_ROWS), batch: zeros(BATCH_ROWS, width), filled: 0 };
    }
    if (needs.has("drift")) {
      this.drift = {
        cross: zeros64(width, width),
        energy: zeros64(1, width),
        work: zeros(width, width),
        delta: zeros(0, width),
      };
    }
  }

  private get rowLimit(): number {
    return this.needs.has("rows") ? ROWS_FOR_METHODS : ROWS_FOR_ERROR;
  }

  /** `rows` is [tokens, in]; `dense` is the same tokens in the untouched model, when drift is needed. */
  add(rows: Matrix, dense?: Matrix): void {
    const squares = columnDots(rows, rows);
    if (!squares.every(Number.isFinite)) {
      const hint = "Check the calibration data and the weights before it; a model saved in float16 may overflow.";
      throw new SparsecError("activations-not-finite", `The input of ${this.owner} holds NaN or infinity.`, hint);
    }
    this.addRow(this.energy, squares);
    if (this.needs.has("mean")) this.addRow(this.sum, columnSums(rows));
    if (this.needs.has("magnitude")) this.addRow(this.magnitude, columnNorms(rows, 1));
    if (this.needs.has("samples") && this.tokens < TOKENS_KEPT_WHOLE) this.samples.push(copy(rows));
    this.addToGram(rows);
    if (dense) this.addToDrift(rows, dense);
    this.pick(rows);
    this.tokens += rows.rows;
  }

  private addRow(total: Matrix64, row: Float64Array): void {
    add(total, matrixOf(1, this.width, row), total);
  }

  private addToGram(rows: Matrix): void {
    const { gram, width } = this;
    if (!gram) return;
    for (let done = 0; done < rows.rows; ) {
      const count = Math.min(BATCH_ROWS - gram.filled, rows.rows - done);
      assign(view(gram.batch, gram.filled, 0, count, width), view(rows, done, 0, count, width));
      gram.filled += count;
      done += count;
      if (gram.filled === BATCH_ROWS) this.flush();
    }
  }

  private addToDrift(rows: Matrix, dense: Matrix): void {
    const { drift } = this;
    if (!drift) return;
    if (drift.delta.rows < rows.rows) drift.delta = zeros(rows.rows, this.width);
    const delta = subtract(dense, rows, rowRange(drift.delta, 0, rows.rows));
    add(drift.cross, multiply(delta, rows, { transposeA: true, into: drift.work }), drift.cross);
    this.addRow(drift.energy, columnDots(delta, delta));
  }

  private flush(): void {
    if (!this.gram?.filled) return;
    this.gram.sum.add(view(this.gram.batch, 0, 0, this.gram.filled, this.width));
    this.gram.filled = 0;
  }

  private pick(rows: Matrix): void {
    // Each pick is offset within its interval, or windows of 2^n tokens would always give the same positions.
    const nextToken = (): number => this.pickedCount * this.spacing + ((this.pickedCount * 40503) % this.spacing);
    while (nextToken() < this.tokens + rows.rows) {
      const row = Math.max(nextToken() - this.tokens, 0);
      assign(view(this.picked, this.pickedCount++, 0, 1, this.width), view(rows, row, 0, 1, this.width));
      if (this.pickedCount < this.picked.rows) continue;
      assign(view(this.picked, 0, 0, this.rowLimit, this.width), this.pickedRows());
      this.pickedCount = this.rowLimit;
      this.spacing *= 2;
    }
  }

  private pickedRows(): Matrix {
    const count = Math.min(this.pickedCount, this.rowLimit);
    const evenly = indices(count).map((index) => Math.floor((index * this.pickedCount) / count));
    return pickRows(this.picked, evenly);
  }

  finish(): Statistics {
    if (this.tokens === 0) {
      const hint = `Add keep ${this.owner}, or calibrate on data that reaches it.`;
      throw new SparsecError("no-statistics", `No calibration sample reached ${this.owner}.`, hint);
    }
    this.flush();
    this.gram?.sum.finish();
    const mean = (total: Matrix64): Matrix64 => scale(total, 1 / this.tokens, total);
    const energy = mean(this.energy).data;
    const sum = mean(this.sum).data;
    const magnitude = mean(this.magnitude).data;
    const { samples } = this;
    const rows = this.pickedRows();
    const gram = this.gram && mirrorLower(mean(this.gram.total));
    const drift = this.drift && { cross: mean(this.drift.cross), energy: mean(this.drift.energy).data };
    return statisticsOf(this.tokens, {
      energy: () => energy,
      rows: () => rows,
      mean: this.needs.has("mean") ? () => sum : undefined,
      magnitude: this.needs.has("magnitude") ? () => magnitude : undefined,
      samples: this.needs.has("samples") ? () => samples : undefined,
      gram: gram && (() => gram),
      drift: drift && (() => drift),
    });
  }
}
