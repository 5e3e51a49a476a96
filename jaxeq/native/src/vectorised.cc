// The build compiles this file once for each instruction set, and names the vectors' width in JAXEQ_WIDTH.
#include "chain.h"
#include "drivers.h"
#include "feeder.h"
#include "least_costs.h"

#define JAXEQ_JOIN(name, width) name##width
#define JAXEQ_KERNELS(width) JAXEQ_JOIN(kernels, width)

namespace jaxeq {
namespace {

// Its twin is in numerics/lanes.py.
void largest(const double* values, int rows, double* out, Span span) {
  for (Lanes lanes(span); lanes; ++lanes) {
    Vector most{};
    Mask invalid{};
    for (int row = 0; row < rows; ++row) {
      const Vector value = lanes.load(values, row);
      most = larger(most, magnitude(value)), invalid |= value != value;
    }
    lanes.store(out, 0, invalid ? all(std::numeric_limits<double>::infinity()) : most);
  }
}

// Its twin is in numerics/sparse.py.
void sparse_product(const SparseProduct& in, Span span) {
  const int64_t lanes = span.last - span.first;
  for (int row = 0; row < in.rows; ++row) std::fill_n(in.product + row * span.total + span.first, lanes, 0.0);
  std::vector<char> is_zero(in.entries > 4 * in.columns ? in.columns : 0);  // where it pays to look
  for (size_t column = 0; column < is_zero.size(); ++column) {
    const double* from = in.values + column * span.total + span.first;
    is_zero[column] = std::all_of(from, from + lanes, [](double value) { return value == 0; });
  }
  for (int k = 0; k < in.entries; ++k) {
    double* __restrict to = in.product + in.row[k] * span.total + span.first;
    const double *from = in.values + in.column[k] * span.total + span.first, weight = in.weight[k];
    if (weight == 0 || (!is_zero.empty() && is_zero[in.column[k]])) continue;
    for (int64_t lane = 0; lane < lanes; ++lane) to[lane] += weight * from[lane];
  }
}

}  // namespace

const Kernels JAXEQ_KERNELS(JAXEQ_WIDTH) = {
    largest,         sparse_product, feeder::factor,       feeder::eliminate, feeder::substitute,
    drivers::factor, drivers::solve, streets::least_costs, chain::factor,     chain::solve};

}  // namespace jaxeq
