import {
  closeSync,
  existsSync,
  fstatSync,
  openSync,
  readSync,
  renameSync,
  rmSync,
  type Stats,
  statSync,
  writeSync,
} from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { SparsecError } from "../errors.js";
import type { Model, StoredTensor } from "../onnx/ir.js";
import { protobufBytes } from "../onnx/limits.js";
import { type DecodeOptions, decodeModel } from "../onnx/read.js";
import type { ByteSource } from "../onnx/wire-reader.js";
import { type Piece, pieceOf, totalBytes } from "../onnx/wire-writer.js";
import { modelPieces } from "../onnx/write.js";

/** One system call moves less than 2 GiB. */
const transferBytes = 1 << 30;
const copyBytes = 1 << 22;

function systemError(error: unknown, code: string, what: string): unknown {
  if (!(error instanceof Error && "syscall" in error)) return error;
  return new SparsecError(code, `Cannot ${what}: ${error.message}.`, "Check the path, its permissions and the disk.");
}

function changed(path: string): SparsecError {
  const message = `${path} changed or was removed after it was opened.`;
  return new SparsecError("model-changed", message, "Run again, and leave the file alone meanwhile.");
}

function readRange(path: string, first: Stats, offset: number, length: number): Uint8Array {
  const descriptor = openSync(path, "r");
  try {
    const now = fstatSync(descriptor);
    if (now.size !== first.size || now.mtimeMs !== first.mtimeMs || now.ino !== first.ino) throw changed(path);
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; ) {
      const count = readSync(descriptor, bytes, done, Math.min(length - done, transferBytes), offset + done);
      if (count === 0) throw changed(path);
      done += count;
    }
    return bytes;
  } finally {
    closeSync(descriptor);
  }
}

/** Opens the file for each read, so that a model holds no descriptor. Undefined when there is no such file. */
export function fileSource(file: string): ByteSource | undefined {
  const path = resolve(file);
  let first: Stats | undefined;
  try {
    first = statSync(path, { throwIfNoEntry: false });
  } catch (error) {
    throw systemError(error, "model-unreadable", `read ${file}`);
  }
  if (!first?.isFile()) return undefined;
  return {
    length: first.size,
    read(offset, length) {
      try {
        return readRange(path, first, offset, length);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === "ENOENT") throw changed(path);
        throw systemError(error, "model-unreadable", `read ${file}`);
      }
    },
  };
}

function openModel(path: string, options: DecodeOptions): { model: Model; bytes: number } {
  const source = fileSource(path);
  if (!source) throw new SparsecError("model-not-found", `There is no model file at ${path}.`, "Check the path.");
  const sideFiles = new Map<string, ByteSource | undefined>();
  // Links are followed: the hub cache keeps every file of a model as a link into another folder.
  const externalData = (location: string): ByteSource | undefined => {
    if (!sideFiles.has(location)) sideFiles.set(location, fileSource(join(dirname(path), location)));
    return sideFiles.get(location);
  };
  try {
    const model = decodeModel(source, { externalData, ...options });
    return { model, bytes: [...sideFiles.values()].reduce((sum, file) => sum + (file?.length ?? 0), source.length) };
  } catch (error) {
    if (!(error instanceof SparsecError) || error.message.includes(path)) throw error;
    throw new SparsecError(error.code, `${path}: ${error.message}`, error.hint);
  }
}

/** Reads the graph. The bytes of large tensors stay on disk until they are asked for. */
export function readModelFile(path: string, options: DecodeOptions = {}): Model {
  return openModel(path, options).model;
}

/** A tensor that is still on disk is copied in parts, so that the largest table need not fit in memory. */
function* partsOf(piece: Piece & Pick<StoredTensor, "peek">): Generator<Uint8Array> {
  if (!piece.peek) return yield piece.bytes();
  for (let start = 0; start < piece.byteLength; start += copyBytes) {
    yield piece.peek(start, Math.min(copyBytes, piece.byteLength - start));
  }
}

function writePieces(path: string, pieces: readonly Piece[]): void {
  const descriptor = openSync(path, "w");
  try {
    for (const piece of pieces) {
      for (const bytes of partsOf(piece)) {
        for (let done = 0; done < bytes.length; ) {
          done += writeSync(descriptor, bytes, done, Math.min(bytes.length - done, transferBytes));
        }
      }
    }
  } finally {
    closeSync(descriptor);
  }
}

/** The pieces of the model file and of its side file. */
function splitModel(model: Model, location: string): [Piece[], Piece[]] {
  const side: Piece[] = [];
  let length = 0;
  const main = modelPieces(model, (tensor: StoredTensor) => {
    // Shape inference in other runtimes needs the small tensors in place.
    if (tensor.byteLength <= 1024) return undefined;
    // Aligned, so that a reader can map the file and use it as it is.
    const offset = Math.ceil(length / 64) * 64;
    side.push(pieceOf(new Uint8Array(offset - length)), tensor);
    length = offset + tensor.byteLength;
    return { location, offset };
  });
  return [main, side];
}

interface WrittenModel {
  readonly bytes: number;
  /** The paths written, the model first. */
  readonly files: readonly string[];
}

/**
 * Writes one tensor at a time. Past 2 GiB, or with `externalData`, the weights go to a side file whose name is the
 * model's with `_data` added. Files are renamed into place once they are complete.
 */
export function writeModelFile(model: Model, path: string, options: { externalData?: boolean } = {}): WrittenModel {
  let [main, side] = [modelPieces(model), [] as Piece[]];
  if (options.externalData || totalBytes(main) > protobufBytes)
    [main, side] = splitModel(model, `${basename(path)}_data`);
  const files = new Map([[path, main]]);
  if (side.length > 0) files.set(`${path}_data`, side);
  const partial = (file: string): string => `${file}.${process.pid}.partial`;
  try {
    for (const [file, pieces] of files) writePieces(partial(file), pieces);
    for (const file of [...files.keys()].reverse()) renameSync(partial(file), file);
  } catch (error) {
    for (const file of files.keys()) if (existsSync(partial(file))) rmSync(partial(file));
    throw systemError(error, "output-unwritable", `write ${path}`);
  }
  return { bytes: totalBytes(main) + totalBytes(side), files: [...files.keys()] };
}
