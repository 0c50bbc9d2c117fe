#include "epilogue.h"

namespace sparsec {
namespace {

using namespace simd;

// Hands `body` the activation as a function of a vector, so that the choice is made outside its loop.
template <class Body> SPARSEC_INLINE void withActivation(Activation activation, const Body& body) {
  switch (activation) {
    case Activation::none: return body([](Floats x) { return x; });
    case Activation::relu: return body([](Floats x) { return max(Floats{}, x); });
    case Activation::gelu:
      return body([](Floats x) {
        const Floats tail = 0.5f * erfTail(abs(x) * 0.70710678f);
        return x * (x < 0.0f ? tail : 1.0f - tail);
      });
    case Activation::geluTanh:
      return body([](Floats x) { return x / (1.0f + exp(x * polynomial(x * x, -1.59576912f, -0.0713548163f))); });
    case Activation::silu: return body([](Floats x) { return x / (1.0f + exp(-x)); });
    case Activation::sigmoid: return body([](Floats x) { return sigmoid(x); });
    case Activation::tanh: return body([](Floats x) { return tanh(x); });
    case Activation::erf: return body([](Floats x) { return erf(x); });
    case Activation::exp: return body([](Floats x) { return exp(x); });
  }
}

void finish(Activation activation, const float* sums, const float* bias, const float* residual, float* output, size_t count) {
  withActivation(activation, [=](auto activate) {
    for (size_t i = 0; i < count; i += lanes) {
      Floats value = loadPartial(sums + i, count - i);
      if (bias) value += loadPartial(bias + i, count - i);
      value = activate(value);
      if (residual) value += loadPartial(residual + i, count - i);
      storePartial(output + i, value, count - i);
    }
  });
}

}  // namespace

void activateRange(Activation activation, const float* input, float* output, size_t count) {
  finish(activation, input, nullptr, nullptr, output, count);
}

void Epilogue::store(size_t token, size_t row, const float* sums, size_t count) const {
  const size_t offset = token * stride + row;
  finish(activation, sums, bias ? bias + row : nullptr, residual ? residual + offset : nullptr, output + offset, count);
}

}  // namespace sparsec
