/** The built-in entries by name, which gives spec objects their types. A test holds this to the catalogue. */
import type { SpecObjectOf } from "../dsl/index.js";

interface Entries {
  calibrate: {
    images: typeof import("./data/images.js").images;
    self: typeof import("./data/self.js").self;
    tensors: typeof import("./data/tensors.js").tensors;
    text: typeof import("./data/text.js").text;
  };
  evaluate: {
    accuracy: typeof import("./evaluate/accuracy.js").accuracy;
    agreement: typeof import("./evaluate/agreement.js").agreement;
    perplexity: typeof import("./evaluate/perplexity.js").perplexity;
    similarity: typeof import("./evaluate/similarity.js").similarity;
  };
  allocate: {
    atp: typeof import("./methods/allocate/atp.js").atp;
    erk: typeof import("./methods/allocate/erk.js").erk;
    fisher: typeof import("./methods/allocate/fisher.js").fisher;
    global: typeof import("./methods/allocate/global.js").globalMagnitude;
    lamp: typeof import("./methods/allocate/lamp.js").lamp;
    losscluster: typeof import("./methods/allocate/losscluster.js").losscluster;
    lsa: typeof import("./methods/allocate/lsa.js").lsa;
    owl: typeof import("./methods/allocate/owl.js").owl;
    structprune: typeof import("./methods/allocate/structprune.js").structpruneAllocator;
    uniform: typeof import("./methods/allocate/uniform.js").uniform;
  };
  decompose: {
    cospadi: typeof import("./methods/decompose/cospadi.js").cospadi;
    dsf: typeof import("./methods/decompose/dsf.js").dsf;
    fdsf: typeof import("./methods/decompose/fdsf.js").fdsf;
    lestd: typeof import("./methods/decompose/lestd.js").lestd;
    svd: typeof import("./methods/decompose/svd.js").svd;
  };
  prune: {
    aap: typeof import("./methods/prune/aap.js").aap;
    admm: typeof import("./methods/prune/admm.js").admm;
    alps: typeof import("./methods/prune/alps.js").alps;
    d2prune: typeof import("./methods/prune/d2prune.js").d2prune;
    dare: typeof import("./delta/dare.js").dare;
    darex: typeof import("./delta/dare.js").darex;
    duogpt: typeof import("./methods/prune/duogpt.js").duogpt;
    lsa: typeof import("./methods/prune/lsa.js").lsaPruner;
    magnitude: typeof import("./methods/prune/magnitude.js").magnitude;
    mrp: typeof import("./methods/prune/mrp.js").mrp;
    ria: typeof import("./methods/prune/ria.js").ria;
    sparsegpt: typeof import("./methods/prune/sparsegpt.js").sparsegpt;
    sparsellm: ReturnType<typeof import("./methods/prune/sparsellm.js").sparsellmAround>;
    stochria: typeof import("./methods/prune/stochria.js").stochria;
    structprune: typeof import("./methods/prune/structprune.js").structprune;
    symwanda: typeof import("./methods/prune/symwanda.js").symwanda;
    unipruning: typeof import("./methods/prune/unipruning.js").unipruning;
    wanda: typeof import("./methods/prune/wanda.js").wanda;
  };
  quantize: {
    f16: typeof import("./methods/quantize/f16.js").f16;
    int8: typeof import("./methods/quantize/integer.js").int8;
    int4: typeof import("./methods/quantize/integer.js").int4;
    int: typeof import("./methods/quantize/integer.js").int;
  };
  reconstruct: {
    mrp: typeof import("./methods/reconstruct/mrp.js").mrp;
  };
  refine: {
    dsnot: typeof import("./methods/refine/dsnot.js").dsnot;
    r2dsnot: typeof import("./methods/refine/r2dsnot.js").r2dsnot;
    sparseswaps: typeof import("./methods/refine/sparseswaps.js").sparseswaps;
  };
  rotate: {
    denoise: typeof import("./methods/rotate/denoise.js").denoise;
  };
  train: {
    adam: typeof import("./train/adam.js").adam;
    adamr: typeof import("./methods/train/adamr.js").adamr;
    sfw: typeof import("./methods/train/sfw.js").sfw;
    sgd: typeof import("./train/sgd.js").sgd;
  };
  recover: {
    blockwise: typeof import("./train/blockwise.js").blockwise;
    distill: typeof import("./train/distill.js").distill;
  };
}

/** A spec as data, with one key for each statement and its rules in order under `rules`. */
export interface SpecObject extends SpecObjectOf<Entries> {
  /** The folder that its paths start from. Default: the working directory. */
  readonly directory?: string;
}
