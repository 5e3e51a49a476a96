// A band matrix, factored with row exchanges. Work is spent only where there are entries.
#pragma once

#include <algorithm>
#include <cmath>

#include "kernels.h"

namespace jaxeq {
namespace {
namespace band {

// Where equation k has its diagonal. L's column k takes the place of the row's eliminated entries.
template <typename Number>
struct BandRow {
  Number &pivot, &depth, &length, *at;

  BandRow(const Band& c, Number* factors, int64_t k)
      : pivot(factors[k * c.stride()]), depth((&pivot)[1]), length((&pivot)[2]), at(&pivot + 3 + c.below) {}
};

// Adds to the entry of equation k that is `reach` columns right of the diagonal, if the matrix has it.
void add(const Band& c, double* factors, int64_t k, int64_t reach, double value) {
  if (value == 0 || std::min(k, k + reach) < 0 || std::max(k, k + reach) >= c.order) return;
  BandRow<double> row(c, factors, k);
  row.at[reach] += value, row.length = std::max<double>(row.length, reach);
  if (reach < 0) {
    double& depth = BandRow<double>(c, factors, k + reach).depth;
    depth = std::max<double>(depth, -reach);
  }
}

void eliminate(const Band& c, double* factors) {
  constexpr double kPivotShare = 0.1;
  const int64_t down = c.stride() - 1;  // to the same column of the next row
  int depth = 0;
  for (int64_t k = 0; k < c.order; ++k) {
    BandRow<double> row(c, factors, k);
    depth = std::max(depth - 1, static_cast<int>(row.depth));
    double most = 0;
    for (int i = 0; i <= depth; ++i) most = std::max(most, std::abs(row.at[i * down]));
    int pivot = 0;
    while (pivot < depth && std::abs(row.at[pivot * down]) < kPivotShare * most) ++pivot;
    if (pivot) {
      BandRow<double> other(c, factors, k + pivot);
      const double own = row.length, others = other.length + pivot;
      std::swap_ranges(row.at, row.at + static_cast<int>(std::max(own, others)) + 1, other.at - pivot);
      row.length = others, other.length = own - pivot;
    }
    const int length = static_cast<int>(row.length);
    const double* __restrict upper = row.at;
    const double inverse = 1 / row.at[0];
    int last = 0;
    for (int i = 1; i <= depth; ++i) {
      double* __restrict below = row.at + i * down;
      const double multiplier = row.at[-i] = below[0] * inverse;
      if (below[0] == 0) continue;
      for (int j = 1; j <= length; ++j) below[j] -= multiplier * upper[j];
      double& extent = BandRow<double>(c, factors, k + i).length;
      extent = std::max<double>(extent, length - i), last = i;
    }
    row.at[0] = inverse, row.pivot = pivot, row.depth = last;
  }
}

// The factors come back from XLA as plain numbers, so what is read as an index is held in range.
int within(double number, int64_t most) {
  return number > 0 ? static_cast<int>(std::min<double>(number, most)) : 0;
}

// `x` holds doubles, or vectors of as many right-hand sides.
template <bool transpose, typename Value>
void substitute(const Band& c, const double* factors, Value* x) {
  const int64_t n = c.order;
  const auto lower = [&](int64_t k) {
    const BandRow<const double> row(c, factors, k);
    const int64_t most = std::min<int64_t>(c.below, n - 1 - k);
    const int pivot = within(row.pivot, most), depth = within(row.depth, most);
    if (!transpose) std::swap(x[k], x[k + pivot]);
    Value value = x[k];
    if (transpose) {
      for (int i = 1; i <= depth; ++i) value -= row.at[-i] * x[k + i];
      x[k] = value, std::swap(x[k], x[k + pivot]);
    } else {
      for (int i = 1; i <= depth; ++i) x[k + i] -= row.at[-i] * value;
    }
  };
  const auto upper = [&](int64_t k) {
    const BandRow<const double> row(c, factors, k);
    const int length = within(row.length, std::min<int64_t>(c.below + c.above, n - 1 - k));
    Value value = x[k];
    if (transpose) {
      x[k] = value *= row.at[0];
      for (int j = 1; j <= length; ++j) x[k + j] -= row.at[j] * value;
    } else {
      for (int j = length; j > 0; --j) value -= row.at[j] * x[k + j];
      x[k] = value * row.at[0];
    }
  };
  for (int64_t k = 0; k < n; ++k) transpose ? upper(k) : lower(k);
  for (int64_t k = n - 1; k >= 0; --k) transpose ? lower(k) : upper(k);
}

}  // namespace band
}  // namespace
}  // namespace jaxeq
