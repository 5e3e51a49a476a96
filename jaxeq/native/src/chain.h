// Band matrices, one a scenario, factored with row exchanges. The twin is in jaxeq/numerics/chain.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "kernels.h"

namespace jaxeq {
namespace {
namespace band {

// Where equation k has its diagonal. L's column k takes the place of the row's eliminated entries.
template <typename Number>
struct BandRow {
  Number &pivot, &depth, &length, *at;

  BandRow(const Chain& c, Number* factors, int64_t k)
      : pivot(factors[k * c.stride()]), depth((&pivot)[1]), length((&pivot)[2]), at(&pivot + 3 + c.below) {}
};

void gather(const Chain& c, const ChainEntries& entries, int64_t scenario, int64_t scenarios,
            double* factors) {
  std::fill_n(factors, c.factors(), 0.0);
  for (int t = 0; t < c.periods; ++t) {
    for (int e = 0; e < entries.count; ++e) {
      const int64_t k = int64_t{t} * c.size + entries.row[e], reach = entries.place[e] - c.below;
      const double value = entries.values[(int64_t{e} * c.periods + t) * scenarios + scenario];
      if (value == 0 || k + reach < 0 || k + reach >= c.order()) continue;
      BandRow<double> row(c, factors, k);
      row.at[reach] += value, row.length = std::max<double>(row.length, reach);
      if (reach < 0) {
        double& depth = BandRow<double>(c, factors, k + reach).depth;
        depth = std::max<double>(depth, -reach);
      }
    }
  }
}

void eliminate(const Chain& c, double* factors) {
  constexpr double kPivotShare = 0.1;
  const int64_t down = c.stride() - 1;  // to the same column of the next row
  int depth = 0;
  for (int64_t k = 0; k < c.order(); ++k) {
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

void factor(const Chain& c, const ChainEntries& entries, double* factors, Span span) {
  for (int64_t s = span.first; s < span.last; ++s) {
    gather(c, entries, s, span.total, factors + s * c.factors());
    eliminate(c, factors + s * c.factors());
  }
}

// The factors come back from XLA as plain numbers, so what is read as an index is held in range.
int within(double number, int64_t most) {
  return number > 0 ? static_cast<int>(std::min<double>(number, most)) : 0;
}

void substitute(const Chain& c, const double* factors, bool transpose, double* x) {
  const int64_t n = c.order();
  const auto lower = [&](int64_t k) {
    const BandRow<const double> row(c, factors, k);
    const int64_t most = std::min<int64_t>(c.below, n - 1 - k);
    const int pivot = within(row.pivot, most), depth = within(row.depth, most);
    if (!transpose) std::swap(x[k], x[k + pivot]);
    double value = x[k];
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
    double value = x[k];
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

void solve(const Chain& c, const ChainSolve& arrays, Span span) {
  std::vector<double> x(c.order());
  for (int64_t s = span.first; s < span.last; ++s) {
    const auto each = [&](auto act) {
      for (int64_t i = 0; i < c.size; ++i) {
        for (int64_t t = 0; t < c.periods; ++t) act(x[t * c.size + i], (i * c.periods + t) * span.total + s);
      }
    };
    each([&](double& value, int64_t place) { value = arrays.rhs[place]; });
    substitute(c, arrays.factors + s * c.factors(), arrays.transpose, x.data());
    each([&](double value, int64_t place) { arrays.solution[place] = value; });
  }
}

}  // namespace band
}  // namespace
}  // namespace jaxeq
