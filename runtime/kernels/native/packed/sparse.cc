// The product for many tokens and few nonzeros. Inputs are transposed, so that a vector lane is a token and each
// nonzero weight is multiplied by a run of them.
#include "../epilogue.h"
#include "windows.h"

namespace sparsec::panels {
namespace {

constexpr size_t mostVectors = parts == 1 ? 4 : 8, tileTokens = mostVectors * lanes;
constexpr size_t tileCols = 64;  // One mask word for each row, and 16 KB of inputs.
constexpr size_t taskPanels = 4, taskRows = taskPanels * panelRows;
constexpr size_t mostTaskTiles = 8;

// target[col][row] = source[row][col] for a square of `lanes`, by interleaving halves log2(lanes) times.
template <size_t... lane>
SPARSEC_INLINE void transposeSquare(Floats (&square)[lanes], std::index_sequence<lane...>) {
  SPARSEC_UNROLL for (size_t round = 1; round < lanes; round *= 2) {
    Floats mixed[lanes];
    SPARSEC_UNROLL for (size_t i = 0; i < lanes / 2; i++) {
      mixed[2 * i] = __builtin_shufflevector(square[i], square[i + lanes / 2], (lane / 2 + lane % 2 * lanes)...);
      mixed[2 * i + 1] = __builtin_shufflevector(square[i], square[i + lanes / 2], (lanes / 2 + lane / 2 + lane % 2 * lanes)...);
    }
    SPARSEC_UNROLL for (size_t i = 0; i < lanes; i++) square[i] = mixed[i];
  }
}

// Tokens in tiles of nearly equal width.
struct Tiling {
  size_t tokens, vectors, tiles;
  explicit Tiling(size_t tokens) : tokens(tokens), vectors(divideUp(tokens, lanes)), tiles(divideUp(vectors, mostVectors)) {}
  size_t first(size_t tile) const { return tile * vectors / tiles * lanes; }
  size_t width(size_t tile) const { return (first(tile + 1) - first(tile)) / lanes; }
};

// One tile of inputs as [column][tileTokens], with zeros in the outlier columns.
void transposeInputs(const Matrix& matrix, const float* input, const Tiling& tiling, size_t tile, size_t begin, size_t end, float* target) {
  for (size_t vector = 0; vector < tiling.width(tile); vector++) {
    const size_t token = tiling.first(tile) + vector * lanes;
    for (size_t col = begin; col < end; col += lanes) {
      Floats square[lanes];
      SPARSEC_UNROLL for (size_t i = 0; i < lanes; i++) {
        const bool inside = token + i < tiling.tokens && col < matrix.cols;
        square[i] = inside ? loadPartial(input + (token + i) * matrix.cols + col, matrix.cols - col) : Floats{};
      }
      transposeSquare(square, std::make_index_sequence<lanes>());
      SPARSEC_UNROLL for (size_t i = 0; i < lanes; i++) store(target + (col + i) * tileTokens + vector * lanes, square[i]);
    }
  }
  for (size_t i = 0; i < matrix.outliers.size; i++) {
    const size_t col = size_t(matrix.outliers[i]);
    if (col >= begin && col < end) std::memset(target + col * tileTokens, 0, tileTokens * sizeof(float));
  }
}

// A stretch of a few panels as floats, with a bit for each nonzero of each row.
struct Stretch {
  alignas(64) float weights[taskPanels][tileCols][panelRows];
  alignas(64) uint32_t nonzeros[2][taskRows];

  template <class Reader> void read(const Matrix& matrix, size_t panel, size_t slot, const Segment& segment, size_t offset, Reader& reader) {
    for (size_t done = 0; done < segment.length; done += 16) {
      const size_t first = offset + done;
      Ints bits[parts] = {};
      eachColumn(matrix, panel, {0, 0, 16, segment.group}, reader, [&](size_t col, size_t part, Floats column) {
        store(weights[slot][first + col] + part * lanes, column);
        bits[part] |= (column != 0.0f) & (1 << col);
      });
      SPARSEC_EACH_PART {
        uint32_t* word = nonzeros[first / 32] + slot * panelRows + part * lanes;
        store(word, load(word) | (Vector<uint32_t>)bits[part] << int(first % 32));
      }
    }
  }
};

template <size_t vectors> __attribute__((noinline)) void multiplyStretch(const Stretch& stretch, size_t rows, const float* inputs, float* totals) {
  for (size_t row = 0; row < rows; row++, totals += tileTokens) {
    uint64_t bits = stretch.nonzeros[0][row] | uint64_t(stretch.nonzeros[1][row]) << 32;
    if (bits == 0) continue;
    const float* weights = inRegister(stretch.weights[row / panelRows][0] + row % panelRows);
    Floats sums[vectors];
    SPARSEC_UNROLL for (size_t i = 0; i < vectors; i++) sums[i] = load(totals + i * lanes);
    do {
      const size_t col = size_t(__builtin_ctzll(bits));
      const Floats weight = broadcast(weights[col * panelRows]);
      const float* run = inRegister(inputs + col * tileTokens);
      SPARSEC_UNROLL for (size_t i = 0; i < vectors; i++) sums[i] = fma(weight, load(run + i * lanes), sums[i]);
    } while (bits &= bits - 1);
    SPARSEC_UNROLL for (size_t i = 0; i < vectors; i++) store(totals + i * lanes, sums[i]);
  }
}

// Totals are [tile][row][tileTokens].
template <class Reader>
void multiplyPanels(const Matrix& matrix, size_t panel, size_t panels, const Tiling& tiling, size_t begin, size_t end, const float* inputs,
                    float* totals) {
  Readers<Reader, taskPanels> readers(matrix, panel, panels);
  Stretch stretch;
  for (size_t first = 0; first < matrix.paddedCols; first += tileCols) {
    std::memset(stretch.nonzeros, 0, sizeof stretch.nonzeros);
    const size_t last = smaller(first + tileCols, matrix.paddedCols);
    for (size_t col = first, next; col < last; col = next) {
      const size_t group = matrix.groups > 1 ? col / matrix.groupSize : 0;
      next = matrix.groups > 1 ? smaller(last, (group + 1) * matrix.groupSize) : last;
      for (size_t i = 0; i < panels; i++) stretch.read(matrix, panel + i, i, {0, col, next - col, group}, col - first, readers[i]);
    }
    for (size_t tile = begin; tile < end; tile++) {
      withCount<mostVectors>(tiling.width(tile), [&](auto fixed) {
        multiplyStretch<fixed()>(stretch, panels * panelRows, inputs + (tile * matrix.paddedCols + first) * tileTokens,
                                 totals + (tile - begin) * taskRows * tileTokens);
      });
    }
  }
}

void storeTile(const Matrix& matrix, size_t panel, size_t panels, const Tiling& tiling, size_t tile, const float* totals, const float* input,
               const Epilogue& epilogue) {
  alignas(64) float sums[lanes][taskRows];
  for (size_t vector = 0; vector < tiling.width(tile); vector++) {
    for (size_t row = 0; row < panels * panelRows; row += lanes) {
      Floats square[lanes];
      SPARSEC_UNROLL for (size_t i = 0; i < lanes; i++) square[i] = load(totals + (row + i) * tileTokens + vector * lanes);
      transposeSquare(square, std::make_index_sequence<lanes>());
      SPARSEC_UNROLL for (size_t i = 0; i < lanes; i++) store(sums[i] + row, square[i]);
    }
    for (size_t t = 0, token = tiling.first(tile) + vector * lanes; t < lanes && token < tiling.tokens; t++, token++) {
      for (size_t i = 0; i < panels; i++) matrix.addOutliers(panel + i, input + token * matrix.cols, sums[t] + i * panelRows);
      epilogue.store(token, panel * panelRows, sums[t], smaller(taskRows, matrix.rows - panel * panelRows));
    }
  }
}

void panelSparseProduct(SPARSEC_PANEL_PARAMETERS, In<float> input, size_t tokens, Out<float> output, size_t stride,
                        OptionalIn<float> bias, int activation, OptionalIn<float> residual) {
  const Matrix matrix(SPARSEC_PANEL_ARGUMENTS);
  const Epilogue epilogue(tokens, rows, output, stride, bias, activation, residual);
  input.first(checkedProduct(tokens, cols));
  const FlushSubnormals flush;
  if (tokens == 0) return;
  const Tiling tiling(tokens);
  Scratch<float> inputs(checkedProduct(tiling.tiles, matrix.paddedCols, tileTokens));
  const size_t stretches = divideUp(matrix.paddedCols, 256);
  parallelFor(tiling.tiles * stretches, [&](size_t task) {
    const size_t tile = task / stretches, first = task % stretches * 256;
    transposeInputs(matrix, input.data, tiling, tile, first, smaller(first + 256, matrix.paddedCols), &inputs[tile * matrix.paddedCols * tileTokens]);
  });
  const size_t bands = divideUp(matrix.panelCount, taskPanels), blocks = divideUp(tiling.tiles, mostTaskTiles);
  withReader(matrix, [&](auto unset) {
    parallelFor(bands * blocks, [&](size_t task) {
      const size_t panel = task % bands * taskPanels, panels = smaller(taskPanels, matrix.panelCount - panel);
      const size_t begin = task / bands * tiling.tiles / blocks, end = (task / bands + 1) * tiling.tiles / blocks;
      Scratch<float> totals((end - begin) * taskRows * tileTokens);
      std::memset(totals.data, 0, (end - begin) * taskRows * tileTokens * sizeof(float));
      multiplyPanels<decltype(unset)>(matrix, panel, panels, tiling, begin, end, inputs.data, totals.data);
      for (size_t tile = begin; tile < end; tile++) {
        storeTile(matrix, panel, panels, tiling, tile, &totals[(tile - begin) * taskRows * tileTokens], input.data, epilogue);
      }
    });
  });
}
SPARSEC_KERNEL(panelSparseProduct);

}  // namespace
}  // namespace sparsec::panels
