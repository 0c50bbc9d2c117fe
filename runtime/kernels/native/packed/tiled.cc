// The product for many tokens: each segment of a few panels is expanded once, then multiplied by every token.
#include "../epilogue.h"
#include "activations.h"
#include "windows.h"

namespace sparsec::panels {
namespace {

constexpr size_t tileTokens = 12 / parts;
constexpr size_t taskPanels = 4, taskRows = taskPanels * panelRows;
constexpr size_t mostTaskTokens = 384;
constexpr size_t tileSteps = longestSegment / 2;

template <size_t tokens, bool integer, class Operand>
__attribute__((noinline)) void multiplyTile(const Matrix& matrix, size_t panel, size_t panels, const Segment& segment, const Operand* tiles,
                                            const Activations<integer>& activations, size_t firstToken, const char** ahead, float* totals) {
  constexpr size_t stride = Activations<integer>::stride;
  const size_t steps = integer ? segment.length / 2 : segment.length;
  const auto* const firstInput = activations.at(segment, firstToken);
  for (size_t i = 0; i < panels; i++, totals += panelRows) {
    Operand sums[tokens][parts];
    SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) {
      SPARSEC_EACH_PART {
        if constexpr (integer) sums[token][part] = Operand{};
        else sums[token][part] = load(totals + token * taskRows + part * lanes);
      }
    }
    const Operand* weights = tiles + i * tileSteps * parts;
    const char* line = ahead[i];
    for (const auto *inputs = firstInput, *end = inputs + steps; inputs < end; inputs += 4, line += 64) {
      __builtin_prefetch(line, 0, 2);
      SPARSEC_UNROLL for (size_t step = 0; step < 4; step++, weights += parts) {
        Operand column[parts];
        SPARSEC_EACH_PART column[part] = inRegister(weights[part]);
        SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) {
          const Operand input = broadcast(inputs[token * stride + step]);
          SPARSEC_EACH_PART sums[token][part] = multiplyAdd(column[part], input, sums[token][part]);
        }
      }
    }
    SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) {
      SPARSEC_EACH_PART {
        float* total = totals + token * taskRows + part * lanes;
        if constexpr (integer) {
          const Floats scaled = toFloats(sums[token][part]) * matrix.scalesOf(panel + i, segment.group, part);
          store(total, fma(scaled, broadcast(activations.roundingAt(segment, firstToken)[token].scale), load(total)));
        } else {
          store(total, sums[token][part]);
        }
      }
    }
  }
}

template <class Reader>
void multiplyPanels(const Matrix& matrix, size_t panel, size_t panels, const Activations<Reader::integer>& activations, size_t begin,
                    size_t end, float* totals) {
  using Operand = typename Reader::Operand;
  Readers<Reader, taskPanels> readers(matrix, panel, panels);
  Operand tiles[taskPanels][tileSteps][parts];
  matrix.eachSegment(activations.length, [&](const Segment& segment) {
    for (size_t i = 0; i < panels; i++) {
      eachOperand(matrix, panel + i, segment, readers[i], [&](size_t step, size_t part, Operand weights) { tiles[i][step][part] = weights; });
    }
    for (size_t token = begin, count; token < end; token += count) {
      // The last two tiles share what is left, as a very narrow one would wait on its own sums.
      const size_t left = end - token;
      count = left >= 2 * tileTokens ? tileTokens : left > tileTokens ? left / 2 : left;
      // The first few tiles fetch the cells to come, so that expanding them does not wait on memory.
      const char* ahead[taskPanels];
      for (size_t i = 0; i < panels; i++) {
        ahead[i] = reinterpret_cast<const char*>(readers[i].next) + prefetchBytes + smaller((token - begin) / tileTokens, 3) * 1024;
      }
      withCount<tileTokens>(count, [&](auto fixed) {
        multiplyTile<fixed()>(matrix, panel, panels, segment, tiles[0][0], activations, token, ahead, totals + (token - begin) * taskRows);
      });
    }
  });
}

void panelTiledProduct(SPARSEC_PANEL_PARAMETERS, In<float> input, size_t tokens, Out<float> output, size_t stride,
                       OptionalIn<float> bias, int activation, OptionalIn<float> residual) {
  const Matrix matrix(SPARSEC_PANEL_ARGUMENTS);
  const Epilogue epilogue(tokens, rows, output, stride, bias, activation, residual);
  input.first(checkedProduct(tokens, cols));
  const FlushSubnormals flush;
  if (tokens == 0) return;
  const size_t blockTokens = roundUp(divideUp(tokens, divideUp(tokens, mostTaskTokens)), tileTokens);
  const size_t bands = divideUp(matrix.panelCount, taskPanels);
  withReader(matrix, [&](auto unset) {
    using Reader = decltype(unset);
    const Activations<Reader::integer> activations(matrix, input.data, tokens);
    parallelFor(bands * divideUp(tokens, blockTokens), [&](size_t task) {
      const size_t panel = task % bands * taskPanels, panels = smaller(taskPanels, matrix.panelCount - panel), row = panel * panelRows;
      const size_t begin = task / bands * blockTokens, end = smaller(begin + blockTokens, tokens);
      Scratch<float> totals((end - begin) * taskRows);
      std::memset(totals.data, 0, (end - begin) * taskRows * sizeof(float));
      multiplyPanels<Reader>(matrix, panel, panels, activations, begin, end, totals.data);
      for (size_t token = begin; token < end; token++) {
        float* sums = &totals[(token - begin) * taskRows];
        for (size_t i = 0; i < panels; i++) matrix.addOutliers(panel + i, &input[token * cols], sums + i * panelRows);
        epilogue.store(token, row, sums, smaller(taskRows, rows - row));
      }
    });
  });
}
SPARSEC_KERNEL(panelTiledProduct);

}  // namespace
}  // namespace sparsec::panels
