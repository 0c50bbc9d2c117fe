// The product for a few tokens, which memory bounds: weights go from the stream to the multipliers.
#include "stream.h"

#include "activations.h"
#include "readers.h"

namespace sparsec::panels {
namespace {

constexpr size_t mostTokens = parts == 4 ? 2 : 4;

template <size_t tokens, class Reader>
__attribute__((noinline)) void multiplyPanel(const Matrix& matrix, size_t panel,
    const Activations<Reader::integer>& activations, size_t firstToken, float* result) {
  using Operand = typename Reader::Operand;
  // Separate sums for neighbouring steps hide the latency of a fused multiply-add.
  constexpr size_t chains = Reader::integer && parts > 1 ? 1 : tokens * parts <= 2 ? 4 : tokens * parts <= 4 ? 2 : 1;
  constexpr size_t unrolled = Reader::integer ? 8 : 4;
  Reader reader(matrix, panel);
  Floats totals[tokens][parts] = {};
  constexpr size_t stride = Activations<Reader::integer>::stride;
  matrix.eachSegment(activations.length, [&](const Segment& segment) __attribute__((always_inline)) {
    reader.check(matrix);
    Operand sums[chains][tokens][parts] = {};
    const auto* inputs = activations.at(segment, firstToken);
    for (const auto* end = inputs + segment.length / Reader::depth; inputs < end; inputs += unrolled) {
      SPARSEC_UNROLL for (size_t first = 0; first < unrolled; first += Reader::steps) {
        Operand weights[Reader::steps][parts];
        reader.read(weights);
        SPARSEC_UNROLL for (size_t step = 0; step < Reader::steps; step++) {
          SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) {
            const Operand input = broadcast(inputs[token * stride + first + step]);
            auto& sum = sums[(first + step) % chains][token];
            SPARSEC_EACH_PART sum[part] = multiplyAdd(weights[step][part], input, sum[part]);
          }
        }
      }
    }
    if constexpr (Reader::integer) {
      __builtin_prefetch(matrix.scales + matrix.gridOffset(panel, segment.group + 16, 0));
    }
    SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) {
      SPARSEC_EACH_PART {
        Operand sum = sums[0][token][part];
        SPARSEC_UNROLL for (size_t chain = 1; chain < chains; chain++) sum += sums[chain][token][part];
        if constexpr (Reader::integer) {
          const auto rounding = *activations.roundingAt(segment, firstToken + token);
          if (matrix.zeros) sum -= matrix.offsetsOf(panel, segment.group, part, Reader::bias) * rounding.sum;
          else sum -= Reader::bias * rounding.sum;
          totals[token][part] = fma(toFloats(sum) * matrix.scalesOf(panel, segment.group, part), broadcast(rounding.scale), totals[token][part]);
        } else {
          totals[token][part] += sum;
        }
      }
    }
  });
  for (size_t token = 0; token < tokens; token++) {
    SPARSEC_EACH_PART store(result + token * streamedRows + part * lanes, totals[token][part]);
  }
}

void panelStreamProduct(SPARSEC_PANEL_PARAMETERS, In<float> input, size_t tokens, Out<float> output, size_t stride,
                        OptionalIn<float> bias, int activation, OptionalIn<float> residual) {
  const Matrix matrix(SPARSEC_PANEL_ARGUMENTS);
  const Epilogue epilogue(tokens, rows, output, stride, bias, activation, residual);
  input.first(checkedProduct(tokens, cols));
  const FlushSubnormals flush;
  if (matrix.windowed()) return selectProduct(matrix, input.data, tokens, epilogue);
  withReader(matrix, [&](auto unset) {
    using Reader = decltype(unset);
    const Activations<Reader::integer> activations(matrix, input.data, tokens);
    streamPanels<mostTokens>(matrix, input.data, tokens, epilogue, [&](auto count, size_t panel, size_t token, float* sums) {
      multiplyPanel<count(), Reader>(matrix, panel, activations, token, sums);
    });
  });
}
SPARSEC_KERNEL(panelStreamProduct);

}  // namespace
}  // namespace sparsec::panels
