#include "panels.h"

namespace sparsec {
namespace {

using namespace simd;

size_t densePanelWidth() { return panelWidth; }
SPARSEC_KERNEL(densePanelWidth);

size_t panelElements(size_t rows, size_t cols) { return checkedProduct(roundUp(rows, panelWidth), cols); }

void densePack(In<float> values, size_t rows, size_t cols, bool transposed, Out<float> panels) {
  const Operand<float> source{values.first(checkedProduct(rows, cols)), transposed ? 1 : cols, transposed ? rows : 1};
  float* target = panels.first(panelElements(rows, cols));
  if (cols == 0) return;
  parallelRanges(rows, 8 * panelWidth, [&](size_t begin, size_t end) {
    packPanels(source.from(begin, 0), end - begin, cols, target + begin * cols);
  });
}
SPARSEC_KERNEL(densePack);

// One token is bound by memory, which serves several streams faster than one.
constexpr size_t streams = 4, prefetchDistance = 256;

void applyToOne(const float* weights, size_t rows, size_t cols, const float* input, const Epilogue& epilogue) {
  constexpr size_t group = streams * panelWidth, floatsPerTask = 1 << 15;
  const FlushSubnormals flush;
  const size_t lastPanel = (rows - 1) / panelWidth * panelWidth;
  parallelRanges(rows, roundUp(divideUp(floatsPerTask, larger(cols, 1)), group), [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; row += group) {
      const float* panels[streams];
      Floats sums[2 * streams];
      SPARSEC_UNROLL
      for (size_t s = 0; s < streams; s++) {
        panels[s] = weights + smaller(row + s * panelWidth, lastPanel) * cols;
        sums[2 * s] = sums[2 * s + 1] = Floats{};
      }
      for (size_t col = 0; col < cols; col++) {
        const Floats factor = broadcast(input[col]);
        SPARSEC_UNROLL
        for (size_t s = 0; s < 2 * streams; s++) {
          const float* source = panels[s / 2] + col * panelWidth + s % 2 * lanes;
          if (s % 2 * lanes % 16 == 0) __builtin_prefetch(source + prefetchDistance);
          sums[s] = fma(factor, load(source), sums[s]);
        }
      }
      float finished[group];
      SPARSEC_UNROLL
      for (size_t s = 0; s < 2 * streams; s++) store(finished + s * lanes, sums[s]);
      epilogue.store(0, row, finished, smaller(group, end - row));
    }
  });
}

void denseApply(In<float> panels, size_t rows, size_t cols, In<float> input, size_t tokens, Out<float> output, size_t stride,
                OptionalIn<float> bias, int activation, OptionalIn<float> residual) {
  const float* weights = panels.first(panelElements(rows, cols));
  const float* values = input.first(checkedProduct(tokens, cols));
  const Epilogue epilogue(tokens, rows, output, stride, bias, activation, residual);
  if (tokens == 1) return applyToOne(weights, rows, cols, values, epilogue);
  multiplyByPanels(values, tokens, rows, cols, epilogue,
                   [&](size_t row, size_t col, size_t, float*) { return weights + row * cols + col * panelWidth; });
}
SPARSEC_KERNEL(denseApply);

void denseLookup(In<float> panels, size_t rows, size_t cols, In<int32_t> indices, Out<float> output) {
  const float* weights = panels.first(panelElements(rows, cols));
  float* target = output.first(checkedProduct(indices.size, cols));
  parallelRanges(indices.size, 16, [&](size_t begin, size_t end) {
    for (size_t token = begin; token < end; token++) {
      const size_t row = size_t(indices[token]), lane = row % panelWidth;
      require(row < rows, "an index is outside the table");
      for (size_t col = 0; col < cols; col++) target[token * cols + col] = weights[(row - lane) * cols + col * panelWidth + lane];
    }
  });
}
SPARSEC_KERNEL(denseLookup);

}  // namespace
}  // namespace sparsec
