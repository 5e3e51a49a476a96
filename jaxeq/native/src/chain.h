// The linear system of a day, one a scenario. The twin is in jaxeq/numerics/chain.py.
//
// Each period's inner unknowns are eliminated first. With A their own block, B their rows and C their
// columns in the border, that takes C A⁻¹ B from the band matrix of the other unknowns.
#pragma once

#include <vector>

#include "band.h"
#include "vectors.h"

namespace jaxeq {
namespace {
namespace chain {

// One period's part of the factors.
template <typename Number>
struct Period {
  const Chain& c;
  int64_t t;
  Number* inner;  // A, factored

  Period(const Chain& c, Number* factors, int64_t t)
      : c(c), t(t), inner(factors + c.band().size() + t * c.period_factors()) {}
  Number* column(int b) const { return inner + c.inner_band().size() + int64_t{b} * c.inner; }  // of A⁻¹ B
  Number* row(int b) const { return column(c.border + b); }                                     // of C
  Number* scale() const { return row(c.border); }  // of the period's equations in the band

  // Where the border's unknown b stands in the band.
  int64_t place(int b) const { return t * c.outer + c.border_place[b] - c.below; }
  bool has(int b) const { return place(b) >= 0 && place(b) < c.band().order; }
};

double dot(const double* a, const double* b, int count) {
  Vector sums{};
  int k = 0;
  for (; k + kWidth <= count; k += kWidth)
    sums += *reinterpret_cast<const Vector*>(a + k) * *reinterpret_cast<const Vector*>(b + k);
  double sum = 0;
  for (; k < count; ++k) sum += a[k] * b[k];
  for (int lane = 0; lane < kWidth; ++lane) sum += sums[lane];
  return sum;
}

void subtract(double* __restrict from, const double* __restrict values, double multiple, int count) {
  for (int k = 0; k < count; ++k) from[k] -= multiple * values[k];
}

// Turns these columns of B, at most a vector's worth, into those of A⁻¹ B, and takes C times them from the
// band.
void take_columns(const Period<double>& period, const int* columns, int count, const std::vector<int>& rows,
                  Vector* x, double* factors) {
  const Chain& c = period.c;
  std::fill_n(x, c.inner, Vector{});
  for (int b = 0; b < count; ++b) {
    for (int i = 0; i < c.inner; ++i) x[i][b] = period.column(columns[b])[i];
  }
  band::substitute<false>(c.inner_band(), period.inner, x);
  for (int b = 0; b < count; ++b) {
    for (int i = 0; i < c.inner; ++i) period.column(columns[b])[i] = x[i][b];
  }
  for (const int a : rows) {
    Vector taken{};
    for (int i = 0; i < c.inner; ++i) taken -= period.row(a)[i] * x[i];
    for (int b = 0; b < count; ++b)
      band::add(c.band(), factors, period.place(a), period.place(columns[b]) - period.place(a), taken[b]);
  }
}

// `value(e, t)` is entry e of period t's equations.
template <typename Value>
void condense(const Chain& c, const ChainEntries& entries, Value value, double* factors, int64_t t) {
  const Period<double> period(c, factors, t);
  std::fill_n(period.inner, c.period_factors(), 0.0);
  for (int e = 0; e < entries.inner_count; ++e) {
    const int i = entries.inner_row[e], j = entries.inner_column[e], b = std::max(i, j) - c.inner;
    if (b < 0) {
      band::add(c.inner_band(), period.inner, i, j - i, value(e, t));
    } else if (!period.has(b)) {
      continue;
    } else if (i < c.inner) {
      period.column(b)[i] += value(e, t);
    } else if (j < c.inner) {
      period.row(b)[j] += value(e, static_cast<int>(period.place(b)) / c.outer);
    }
  }
  band::eliminate(c.inner_band(), period.inner);
  std::vector<int> rows, columns;  // of the border, that have entries
  for (int b = 0; b < c.border; ++b) {
    if (dot(period.row(b), period.row(b), c.inner) != 0) rows.push_back(b);
    if (dot(period.column(b), period.column(b), c.inner) != 0) columns.push_back(b);
  }
  const Scratch x(c.inner);
  for (size_t first = 0; first < columns.size(); first += kWidth)
    take_columns(period, &columns[first], std::min<int>(kWidth, columns.size() - first), rows, x, factors);
}

// What cancels in `condense` leaves equations of very different sizes, which would mislead the pivoting.
void rescale(const Chain& c, double* factors) {
  for (int64_t k = 0; k < c.band().order; ++k) {
    const band::BandRow<double> row(c.band(), factors, k);
    double* first = row.at - c.below;
    const int count = c.below + 1 + static_cast<int>(row.length);
    const double scale = 1 / std::sqrt(dot(first, first, count));
    for (int i = 0; i < count; ++i) first[i] *= scale;
    Period<double>(c, factors, k / c.outer).scale()[k % c.outer] = scale;
  }
}

void factor(const Chain& c, const ChainEntries& entries, double* all_factors, Span span) {
  for (int64_t s = span.first; s < span.last; ++s) {
    const auto value = [&](int e, int64_t t) {
      return entries.values[(int64_t{entries.source[e]} * c.periods + t) * span.total + s];
    };
    double* factors = all_factors + s * c.factors();
    std::fill_n(factors, c.band().size(), 0.0);
    for (int64_t t = 0; t < c.periods; ++t) {
      condense(c, entries, value, factors, t);
      for (int e = 0; e < entries.count; ++e) {
        const int64_t k = t * c.outer + entries.row[e];
        band::add(c.band(), factors, k, entries.place[e] - c.below, value(entries.inner_count + e, t));
      }
    }
    rescale(c, factors);
    band::eliminate(c.band(), factors);
  }
}

// `inner` is [periods, inner], and `outer` is in the band's order.
template <bool transpose>
void substitute(const Chain& c, const double* factors, double* inner, double* outer) {
  const auto scale = [&] {
    for (int64_t t = 0; t < c.periods; ++t) {
      for (int i = 0; i < c.outer; ++i)
        outer[t * c.outer + i] *= Period<const double>(c, factors, t).scale()[i];
    }
  };
  for (int64_t t = 0; t < c.periods; ++t) {
    const Period<const double> period(c, factors, t);
    double* x = inner + t * c.inner;
    if (!transpose) band::substitute<false>(c.inner_band(), period.inner, x);
    for (int b = 0; b < c.border; ++b) {
      if (period.has(b))
        outer[period.place(b)] -= dot(transpose ? period.column(b) : period.row(b), x, c.inner);
    }
  }
  if (!transpose) scale();
  band::substitute<transpose>(c.band(), factors, outer);
  if (transpose) scale();
  for (int64_t t = 0; t < c.periods; ++t) {
    const Period<const double> period(c, factors, t);
    double* x = inner + t * c.inner;
    for (int b = 0; b < c.border; ++b) {
      if (period.has(b))
        subtract(x, transpose ? period.row(b) : period.column(b), outer[period.place(b)], c.inner);
    }
    if (transpose) band::substitute<true>(c.inner_band(), period.inner, x);
  }
}

void solve(const Chain& c, const ChainSolve& arrays, Span span) {
  std::vector<double> inner(int64_t{c.periods} * c.inner), outer(c.band().order);
  for (int64_t s = span.first; s < span.last; ++s) {
    const auto each = [&](auto act) {
      for (int64_t i = 0; i < c.inner + c.outer; ++i) {
        for (int64_t t = 0; t < c.periods; ++t) {
          double& x = i < c.inner ? inner[t * c.inner + i] : outer[t * c.outer + i - c.inner];
          act(x, (i * c.periods + t) * span.total + s);
        }
      }
    };
    each([&](double& value, int64_t place) { value = arrays.rhs[place]; });
    (arrays.transpose ? substitute<true> : substitute<false>)(c, arrays.factors + s * c.factors(),
                                                              inner.data(), outer.data());
    each([&](double value, int64_t place) { arrays.solution[place] = value; });
  }
}

}  // namespace chain
}  // namespace
}  // namespace jaxeq
