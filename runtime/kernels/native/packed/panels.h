// A prepared matrix, checked against its arrays. panels.ts describes the layout.
#pragma once
#include "bits.h"
#include "halves.h"

namespace sparsec::panels {

using namespace simd;

constexpr size_t panelRows = 16;
constexpr size_t parts = panelRows / lanes;  // Vectors across a panel.
constexpr size_t longestSegment = 128;       // 128 * 255 * 32767 fits in an int32.
constexpr size_t longestWindowSegment = 1024;
// Room after the values of a bitmask, so that a reader checks its position once a segment.
constexpr size_t trailingSlack = panelRows * longestSegment + 64;
constexpr size_t prefetchBytes = 2048;

using Shorts = Vector<int16_t>;
using Words = Vector<uint16_t>;

#define SPARSEC_EACH_PART SPARSEC_UNROLL for (size_t part = 0; part < parts; part++)

// The parameters that `panelArguments` in panels.ts fills, and the same as arguments.
#define SPARSEC_PANEL_PARAMETERS                                                                                         \
  size_t rows, size_t cols, size_t groupSize, AnyArray values, OptionalIn<uint8_t> masks, OptionalIn<uint32_t> starts, \
      OptionalIn<float> scales, OptionalIn<int8_t> zeros, OptionalIn<int32_t> outliers, OptionalIn<uint16_t> outlierValues, int layout
#define SPARSEC_PANEL_ARGUMENTS rows, cols, groupSize, values, masks, starts, scales, zeros, outliers, outlierValues, layout

// In the order of `layoutCodes` in panels.ts.
enum class Layout { dense, bitmask, windows, pairs };

// Columns that share a weight scale and an activation scale.
struct Segment {
  size_t index, first, length, group;
};

struct Matrix {
  size_t rows, cols, groupSize, paddedCols, panelCount, groups;
  Layout layout;
  AnyArray values;
  const uint8_t* masks;
  const uint32_t* starts;
  const float* scales;
  const int8_t* zeros;
  In<int32_t> outliers;
  const uint16_t* outlierValues;

  explicit Matrix(SPARSEC_PANEL_PARAMETERS)
      : rows(rows), cols(cols), groupSize(groupSize), paddedCols(roundUp(cols, 16)), panelCount(divideUp(rows, panelRows)),
        groups(divideUp(cols, larger(groupSize, 1))), layout(Layout(layout)), values(values), outliers(outliers) {
    const size_t cells = checkedProduct(panelCount, panelRows, paddedCols);
    require(cells > 0 && groupSize > 0 && (groups == 1 || groupSize % 16 == 0), "the matrix is empty or its groups are uneven");
    require(integer() ? bool(scales) : (values.is<uint16_t>() || values.is<float>()) && !scales && !zeros && !outliers,
            "the values do not suit their grid");
    require(layout >= 0 && layout <= int(Layout::pairs) && bool(masks) == (this->layout == Layout::bitmask) &&
                bool(starts) == (this->layout != Layout::dense) && bool(outliers) == bool(outlierValues),
            "the arrays do not suit the layout");
    require(starts ? !values.is<uint8_t>() && !zeros && (masks || integer()) : values.size >= cells / (values.is<uint8_t>() ? 2 : 1),
            "the values do not suit the layout");
    this->masks = masks.first(cells / 8);
    this->starts = starts.first(masks ? panelCount : 2 * panelCount * divideUp(cols, segmentLength(longestWindowSegment)) + 1);
    this->scales = scales.first(panelCount * panelRows * groups);
    this->zeros = zeros.first(panelCount * panelRows * groups);
    this->outlierValues = outlierValues.first(checkedProduct(panelCount, panelRows, outliers.size));
    for (size_t i = 0; i < outliers.size; i++) require(size_t(outliers[i]) < cols, "an outlier column is out of range");
  }

  bool windowed() const { return layout >= Layout::windows; }
  bool integer() const { return values.is<int8_t>() || values.is<uint8_t>(); }

  // The longest run of at most `limit` columns that never crosses a group.
  size_t segmentLength(size_t limit) const {
    while (groups > 1 && groupSize % limit != 0) limit -= 16;
    return limit;
  }

  template <class Visit> SPARSEC_INLINE void eachSegment(size_t length, const Visit& visit) const {
    size_t groupEnd = groups > 1 ? groupSize : paddedCols;
    for (size_t index = 0, first = 0, group = 0; first < paddedCols; index++, first += length) {
      if (first == groupEnd) group++, groupEnd += groupSize;
      visit(Segment{index, first, smaller(length, paddedCols - first), group});
    }
  }

  size_t gridOffset(size_t panel, size_t group, size_t part) const { return (panel * groups + group) * panelRows + part * lanes; }
  SPARSEC_INLINE Floats scalesOf(size_t panel, size_t group, size_t part) const { return load(scales + gridOffset(panel, group, part)); }

  // What to subtract from the fields that a reader gives.
  SPARSEC_INLINE Ints offsetsOf(size_t panel, size_t group, size_t part, int bias) const {
    if (!zeros) return broadcast(bias);
    const int8_t* bytes = zeros + gridOffset(panel, group, part);
#if defined(SPARSEC_AVX512)
    return (Ints)_mm512_cvtepi8_epi32(_mm_loadu_si128((const __m128i*)bytes)) + bias;
#elif defined(SPARSEC_AVX2)
    return (Ints)_mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i*)bytes)) + bias;
#else
    return Ints{bytes[0], bytes[1], bytes[2], bytes[3]} + bias;
#endif
  }

  // sums[0..16) += the outlier columns of a panel times one token.
  SPARSEC_INLINE void addOutliers(size_t panel, const float* token, float* sums) const {
    if (outliers.size == 0) return;
    SPARSEC_EACH_PART {
      Floats sum = load(sums + part * lanes);
      for (size_t i = 0; i < outliers.size; i++) {
        sum = fma(loadHalves(outlierValues + (panel * outliers.size + i) * panelRows + part * lanes), broadcast(token[outliers[i]]), sum);
      }
      store(sums + part * lanes, sum);
    }
  }
};

// Keeps the compiler from folding a value's load or address into each of its uses.
template <class T> SPARSEC_INLINE T inRegister(T value) {
  if constexpr (std::is_pointer_v<T>) asm("" : "+r"(value));
#if defined(SPARSEC_AVX2) && !defined(SPARSEC_AVX512)
  else asm("" : "+x"(value));
#endif
  return value;
}

// Calls body(std::integral_constant<size_t, count>) for a count from 1 to `most`.
template <size_t most, class Body> SPARSEC_INLINE void withCount(size_t count, const Body& body) {
  if constexpr (most > 1) {
    if (count < most) return withCount<most - 1>(count, body);
  }
  body(std::integral_constant<size_t, most>());
}

}  // namespace sparsec::panels
