// The product with records. Expanding weights by a bitmask takes AVX2 longer than reading them dense, so here the
// weights stay packed and one shuffle picks the inputs of 32 of them.
#include "activations.h"
#include "stream.h"
#include "windows.h"

namespace sparsec::panels {
namespace {

constexpr size_t mostTokens = 4;
using Sums = VectorOf<float, 4 * stripRows>::Type;

// One segment of one token as 16-bit codes, 255 * high + low. Neither byte is -128, so either can be negated.
struct Planes {
  int8_t high[overhang], low[overhang];
  float scale;

  void fill(const float* source, size_t count) {
    const float largest = largestMagnitude(source, count), inverse = 32512.0f / largest;
    scale = largest / 32512.0f;
    for (size_t i = 0; i < count; i += lanes) {
      const Ints codes = nearestInts(load(source + i) * inverse);
      const Ints upper = nearestInts(toFloats(codes) * (1.0f / 255));
      storeBytes(high + i, upper);
      storeBytes(low + i, codes - upper * 255);
    }
  }

  static void storeBytes(int8_t* target, Ints values) {
#if defined(SPARSEC_AVX2) && !defined(SPARSEC_AVX512)
    const __m128i words = _mm_packs_epi32(_mm256_castsi256_si128((__m256i)values), _mm256_extracti128_si256((__m256i)values, 1));
    _mm_storel_epi64((__m128i*)target, _mm_packs_epi16(words, words));
#else
    writeAs(target, __builtin_convertvector(values, VectorOf<int8_t, lanes>::Type));
#endif
  }
};

// sums[token] = the records times planes[token], in units of the two scales.
template <size_t tokens, bool pairs> SPARSEC_INLINE void multiplyRecords(In<Record<pairs>> records, const Planes* planes, Sums (&sums)[tokens]) {
  using Totals = VectorOf<int32_t, 4 * stripRows>::Type;
  Totals high[tokens] = {}, low[tokens] = {};
#if defined(SPARSEC_AVX2)
  size_t first = 0, second = 0;
  for (const auto *record = records.data, *end = record + records.size; record < end; record++) {
    __builtin_prefetch(reinterpret_cast<const char*>(record) + prefetchBytes);
    const __m256i codes = _mm256_loadu_si256((const __m256i*)record->codes), sizes = _mm256_abs_epi8(codes);
    __m256i places;
    if constexpr (pairs) {
      places = _mm256_srlv_epi64(_mm256_set1_epi64x(readAs<int64_t>(record->places)), _mm256_setr_epi64x(0, 2, 4, 6));
      places = _mm256_or_si256(_mm256_and_si256(places, _mm256_set1_epi8(3)), _mm256_set1_epi32(0x04040000));
    } else {
      places = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)record->places));
      places = _mm256_and_si256(_mm256_srlv_epi64(places, _mm256_setr_epi64x(0, 0, 4, 4)), _mm256_set1_epi8(15));
      first = (first + record->advances[0]) % longestWindowSegment;
      second = (second + record->advances[1]) % longestWindowSegment;
    }
    const auto multiply = [&](const int8_t* plane) __attribute__((always_inline)) {
      const __m256i window = pairs ? _mm256_set1_epi64x(readAs<int64_t>(plane + first))
                                   : _mm256_inserti128_si256(_mm256_castsi128_si256(_mm_loadu_si128((const __m128i*)(plane + first))),
                                                             _mm_loadu_si128((const __m128i*)(plane + second)), 1);
      // With the sign moved to the input, a pair of products is at most 2 * 128 * 127 and cannot saturate.
      const __m256i inputs = _mm256_sign_epi8(_mm256_shuffle_epi8(window, places), codes);
      return (Totals)_mm256_madd_epi16(_mm256_maddubs_epi16(sizes, inputs), _mm256_set1_epi16(1));
    };
    SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) {
      high[token] += multiply(planes[token].high);
      low[token] += multiply(planes[token].low);
    }
    if constexpr (pairs) first += 8;
  }
#else
  for (size_t token = 0; token < tokens; token++) {
    eachHalf(records, [&](const Slots& rows, const Slots& columns, const int8_t* codes) {
      for (size_t slot = 0; slot < 16; slot++) {
        high[token][rows[slot]] += codes[slot] * planes[token].high[columns[slot]];
        low[token][rows[slot]] += codes[slot] * planes[token].low[columns[slot]];
      }
    });
  }
#endif
  SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) {
    sums[token] = __builtin_convertvector(high[token], Sums) * 255.0f + __builtin_convertvector(low[token], Sums);
  }
}

// `planes` is [segment][allTokens].
template <size_t tokens, bool pairs>
__attribute__((noinline)) void multiplyPanel(const Matrix& matrix, size_t panel, size_t length, const Planes* planes, size_t allTokens, float* result) {
  size_t run = 2 * panel * divideUp(matrix.cols, length);
  for (size_t row = 0; row < panelRows; row += stripRows) {
    Sums totals[tokens] = {};
    matrix.eachSegment(length, [&](const Segment& segment) __attribute__((always_inline)) {
      const Planes* inputs = planes + segment.index * allTokens;
      Sums sums[tokens], scales;
      multiplyRecords(recordsOf<pairs>(matrix, run++), inputs, sums);
      std::memcpy(&scales, matrix.scales + matrix.gridOffset(panel, segment.group, 0) + row, sizeof scales);
      SPARSEC_UNROLL for (size_t token = 0; token < tokens; token++) totals[token] += sums[token] * scales * inputs[token].scale;
    });
    for (size_t token = 0; token < tokens; token++) std::memcpy(result + token * streamedRows + row, &totals[token], sizeof(Sums));
  }
}

}  // namespace

void selectProduct(const Matrix& matrix, const float* input, size_t tokens, const Epilogue& epilogue) {
  const size_t length = matrix.segmentLength(longestWindowSegment);
  Scratch<Planes> planes(checkedProduct(divideUp(matrix.cols, length), tokens));
  eachInputSegment(matrix, input, tokens, length, [&](size_t token, const Segment& segment, const float* source) {
    planes[segment.index * tokens + token].fill(source, segment.length);
  });
  withRecordType(matrix.layout, [&](auto pairs) {
    streamPanels<mostTokens>(matrix, input, tokens, epilogue, [&](auto count, size_t panel, size_t token, float* sums) {
      multiplyPanel<count(), decltype(pairs)::value>(matrix, panel, length, &planes[token], tokens, sums);
    });
  });
}

}  // namespace sparsec::panels
