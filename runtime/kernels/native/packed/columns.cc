// A matrix held column by column, so that the weights of an input that is zero are never read.
#include "activations.h"
#include "readers.h"
#include "stream.h"

namespace sparsec::panels {
namespace {

// Tasks divide the columns, which keeps each read long. Their sums are added in order afterwards.
constexpr size_t taskCols = 128, taskRows = 4096, together = 4;

template <class Body> void withCells(const AnyArray& values, const Body& body) {
  if (values.is<int8_t>()) body(values.as<int8_t>().data);
  else if (values.is<uint16_t>()) body(values.as<uint16_t>().data);
  else body(values.as<float>().data);
}

SPARSEC_INLINE Floats loadCells(const float* cells) { return load(cells); }
SPARSEC_INLINE Floats loadCells(const uint16_t* cells) { return loadHalves(cells); }
SPARSEC_INLINE Floats loadCells(const int8_t* cells) { return toFloats(loadBytes(cells)); }

void packColumns(AnyIn elements, size_t rows, size_t cols, AnyArray values) {
  const size_t height = roundUp(rows, panelRows);
  require(elements.kind == values.kind && elements.size >= checkedProduct(rows, cols) && values.size >= checkedProduct(height, cols),
          "the arrays do not match");
  withCells(values, [&](auto* target) {
    const auto* source = static_cast<decltype(target)>(elements.data);
    parallelRanges(rows, bandRows, [=](size_t begin, size_t end) {
      for (size_t col = 0; col < cols; col++) {
        for (size_t row = begin; row < end; row++) target[col * height + row] = source[row * cols + col];
      }
    });
  });
}
SPARSEC_KERNEL(packColumns);

// sums[0, count) = the columns of the nonzero inputs of a segment, times those inputs. Returns the inputs' sum.
template <class T> float addColumns(const T* cells, size_t height, size_t count, const float* inputs, size_t length, float* sums) {
  const T* columns[taskCols + 2 * together];
  float factors[taskCols + together], total = 0;
  size_t used = 0;
  for (size_t col = 0; col < length; col++) {
    columns[used] = cells + col * height, factors[used] = inputs[col];
    total += inputs[col], used += inputs[col] != 0;
  }
  std::memset(sums, 0, count * sizeof(float));
  for (size_t i = 0; used > 0 && i < 2 * together; i++) columns[used + i] = columns[used - 1];
  for (size_t i = 0; i < together; i++) factors[used + i] = 0;
  for (size_t first = 0; first < used; first += together) {
    const T* own[2 * together];
    Floats inputs[together];
    SPARSEC_UNROLL for (size_t i = 0; i < 2 * together; i++) own[i] = columns[first + i];
    SPARSEC_UNROLL for (size_t i = 0; i < together; i++) inputs[i] = broadcast(factors[first + i]);
    for (size_t row = 0; row < count; row += panelRows) {
      if (row * sizeof(T) % 64 == 0) {
        SPARSEC_UNROLL for (size_t i = 0; i < together; i++) __builtin_prefetch(own[together + i] + row, 0, 2);
      }
      SPARSEC_EACH_PART {
        Floats sum = load(sums + row + part * lanes);
        SPARSEC_UNROLL for (size_t i = 0; i < together; i++) sum = fma(loadCells(own[i] + row + part * lanes), inputs[i], sum);
        store(sums + row + part * lanes, sum);
      }
    }
  }
  return total;
}

// totals[0, count) = the columns from `first` of the rows from `row`, times their inputs.
void multiplyColumns(const Matrix& matrix, size_t first, size_t row, size_t count, const float* inputs, float* totals) {
  const size_t height = matrix.panelCount * panelRows, last = smaller(first + taskCols, matrix.paddedCols);
  Scratch<float> sums(count);
  withCells(matrix.values, [&](const auto* cells) {
    if (!matrix.scales) return void(addColumns(cells + first * height + row, height, count, inputs + first, last - first, totals));
    std::memset(totals, 0, count * sizeof(float));
    for (size_t col = first, next; col < last; col = next) {
      const size_t group = matrix.groups > 1 ? col / matrix.groupSize : 0;
      next = matrix.groups > 1 ? smaller(last, (group + 1) * matrix.groupSize) : last;
      const float inputSum = addColumns(cells + col * height + row, height, count, inputs + col, next - col, sums.data);
      for (size_t at = 0; at < count; at += lanes) {
        const size_t panel = (row + at) / panelRows, part = at / lanes % parts;
        const Floats sum = load(sums.data + at) - toFloats(matrix.offsetsOf(panel, group, part, 0)) * inputSum;
        store(totals + at, fma(sum, matrix.scalesOf(panel, group, part), load(totals + at)));
      }
    }
  });
}

}  // namespace

void skippingProduct(const Product& product) {
  const Matrix& matrix = product.matrix;
  const size_t height = matrix.panelCount * panelRows, across = divideUp(matrix.cols, taskCols), down = divideUp(height, taskRows);
  Scratch<float> inputs(checkedProduct(product.tokens, matrix.paddedCols)), totals(checkedProduct(across, height));
  eachInputSegment(product, matrix.segmentLength(taskCols), [&](size_t token, const Segment& segment, const float* source) {
    std::memcpy(&inputs[token * matrix.paddedCols + segment.first], source, segment.length * sizeof(float));
  });
  for (size_t token = 0; token < product.tokens; token++) {
    parallelFor(across * down, [&](size_t task) {
      const size_t index = task / down, row = task % down * taskRows;
      multiplyColumns(matrix, index * taskCols, row, smaller(taskRows, height - row), &inputs[token * matrix.paddedCols], &totals[index * height + row]);
    });
    parallelRanges(height, taskRows, [&](size_t begin, size_t end) {
      for (size_t index = 1; index < across; index++) {
        for (size_t row = begin; row < end; row += lanes) store(&totals[row], load(&totals[row]) + load(&totals[index * height + row]));
      }
      product.finish(token, begin / panelRows, (end - begin) / panelRows, &totals[begin]);
    });
  }
}

void gatherColumns(const Matrix& matrix, size_t panel, size_t panels, void* cells) {
  const size_t height = matrix.panelCount * panelRows, cols = matrix.paddedCols;
  withCells(matrix.values, [&](auto* source) {
    constexpr size_t size = sizeof *source, depth = size == 1 ? 4 : 1;
    source += panel * panelRows;
    for (size_t col = 0; col < cols; col += depth) {
      for (size_t i = 0; i < panels; i++) {
        const auto* from = source + col * height + i * panelRows;
        auto* to = static_cast<decltype(source)>(cells) + (i * cols + col) * panelRows;
        __builtin_prefetch(from + (24 + i % depth) * height);
        if constexpr (size > 1) {
          std::memcpy(to, from, panelRows * size);
        } else {
          SPARSEC_EACH_PART {
            Vector<uint32_t> quads{};
            SPARSEC_UNROLL for (int j = 0; j < 4; j++) quads |= (Vector<uint32_t>)(loadBytes(from + j * height + part * lanes) & 255) << 8 * j;
            writeAs(to + part * vectorBytes, quads);
          }
        }
      }
    }
  });
}

}  // namespace sparsec::panels
