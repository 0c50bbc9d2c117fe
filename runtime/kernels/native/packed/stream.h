// What the products for a few tokens share: each thread streams a long run of panels once.
#pragma once
#include "../epilogue.h"
#include "panels.h"

namespace sparsec::panels {

constexpr size_t streamedPanels = 8, streamedRows = streamedPanels * panelRows;

// `multiply(count as a constant, panel, first token, sums)` fills 16 sums for each token, `streamedRows` apart.
template <size_t mostTokens, class Multiply>
void streamPanels(const Matrix& matrix, const float* input, size_t tokens, const Epilogue& epilogue, const Multiply& multiply) {
  // Few long tasks keep the prefetched stream unbroken; a large matrix gets more, to even out the threads.
  const size_t work = matrix.values.size * matrix.values.elementBytes() * divideUp(tokens, mostTokens);
  const size_t tasks = work < 32768 ? 1 : threadCount() * larger(work / (threadCount() << 19), 1);
  parallelRanges(matrix.panelCount, divideUp(matrix.panelCount, tasks), [&](size_t begin, size_t end) {
    alignas(64) float sums[mostTokens][streamedRows];
    for (size_t first = begin; first < end; first += streamedPanels) {
      const size_t panels = smaller(streamedPanels, end - first), row = first * panelRows;
      for (size_t token = 0; token < tokens; token += mostTokens) {
        const size_t count = smaller(mostTokens, tokens - token);
        withCount<mostTokens>(count, [&](auto fixed) {
          for (size_t i = 0; i < panels; i++) multiply(fixed, first + i, token, sums[0] + i * panelRows);
        });
        for (size_t t = 0; t < count; t++) {
          for (size_t i = 0; i < panels; i++) matrix.addOutliers(first + i, input + (token + t) * matrix.cols, sums[t] + i * panelRows);
          epilogue.store(token + t, row, sums[t], smaller(panels * panelRows, matrix.rows - row));
        }
      }
    }
  });
}

// The product for a matrix of records.
void selectProduct(const Matrix& matrix, const float* input, size_t tokens, const Epilogue& epilogue);

}  // namespace sparsec::panels
