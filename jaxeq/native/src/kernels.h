// What the vectorised kernels are given. `handlers.cc` checks it all, so the kernels check nothing.
//
// An array of doubles is [rows, lanes], one scenario a lane, unless it is part of a network. `factors` and
// `eliminated` are the kernels' own: so many doubles a lane, for the lanes rounded up to `kWidest`.
#pragma once

#include <cstdint>
#include <vector>

namespace jaxeq {

constexpr int kWidest = 8;

// The lanes from `first` up to `last`, of `total`, that one thread works on.
struct Span {
  int64_t first, last, total;
};

// A list of lists.
template <typename T>
struct Lists {
  struct Range {
    const T *first, *last;
    const T* begin() const { return first; }
    const T* end() const { return last; }
  };
  Range operator[](int list) const { return {items.data() + starts[list], items.data() + starts[list + 1]}; }

  std::vector<int> starts;
  std::vector<T> items;
};

// The first `roots` buses are slack buses. Line k feeds bus `roots + k` from an earlier bus, `parent[k]`.
struct Feeder {
  int roots, lines, trunk, prosumers, suppliers;
  const int32_t *parent, *bus, *supplier;
  const double *resistance, *reactance, *conductance, *susceptance;

  int64_t variables() const { return 8 * int64_t{lines} + 3 * roots + 5 * prosumers; }
  int64_t factors() const { return 30 * int64_t{lines} + 3 * roots + 5 * prosumers; }
  int64_t eliminated() const { return 6 * int64_t{lines} + roots + prosumers; }
};

struct FeederFactoring {
  const double *along, *across, *inverse_curvature, *utility_slope, *diagonal;
  double *factors, *slopes;
};

struct FeederElimination {
  const double *factors, *rhs;
  double sign;  // of the prices: -1 for the transposed system
  double *eliminated, *prices;
};

struct FeederSubstitution {
  const double *factors, *rhs, *eliminated, *loads;
  double sign;
  double* step;
};

// Routes come group by group. Each is a detour from its group's reference, and may pass a station.
struct Routes {
  struct Entry {
    int link;
    double sign;
  };
  int routes, groups, links, stations, suppliers;
  bool weighted;                    // whether any time weight differs from 1
  std::vector<int> first;           // [groups + 1] route
  Lists<Entry> entries;             // by detour, in the order of the links
  const int32_t *detour, *station;  // [routes]; `stations` for none
  const int32_t* supplier;          // [stations]
  const double* time_weight;        // [groups]
  const double* station_unit;       // [stations]
  double trip_cost;

  int64_t variables() const { return int64_t{routes} + groups + 2 * stations; }
  int64_t factors() const {
    const int64_t order = links + 2 * stations, small = stations + suppliers;
    return variables() + 1 + links + order * (order + 1) / 2 + small * (small + 2);
  }
};

struct DriversSlopes {
  const double *demand, *link_slope, *price_slopes, *charge_kwh;
};

struct DriversFactoring : DriversSlopes {
  const double *station_slope, *diagonal;
  double* factors;
};

struct DriversSolve : DriversSlopes {
  const double *factors, *rhs, *prices;
  bool transpose;
  double *step, *loads;
};

// A source is an origin with a time weight. EVs pass through one gate, from the roads to the same roads.
struct Streets {
  struct Arc {
    int head, link;
  };
  struct Trip {
    int destination;
    double trips;
  };
  int vertices, links, sources, gates, fuels;
  Lists<Arc> leaving;  // by vertex
  Lists<Trip> trips;   // by fuel · sources + source
  const int32_t *source_vertex, *source_home, *gate_entry, *gate_exit, *gate_link, *gate_station;
  const double* source_weight;
};

struct LeastCosts {
  const double *link_time, *link_money, *station_time, *station_money;
  double* totals;
};

// Its factors hold, for each equation in turn, the pivot's distance, the extents of L's column and U's row,
// and then the row itself, with room for fill.
struct Band {
  int64_t order, below, above;

  int64_t stride() const { return 2 * below + above + 4; }
  int64_t size() const { return order * stride(); }
};

// Arrays are [rows, periods, scenarios]. A period has inner unknowns, and outer ones, which form a band.
// Its border are the outer unknowns, of any period, that its inner ones meet.
struct Chain {
  int periods, inner, outer, border, below, above;
  const int32_t* border_place;  // [border] from the band's left edge in the period's first equation

  Band band() const { return {int64_t{periods} * outer, below, above}; }
  Band inner_band() const { return {inner, inner, inner}; }
  int64_t period_factors() const { return inner_band().size() + 2 * int64_t{border} * inner + outer; }
  int64_t factors() const { return band().size() + periods * period_factors(); }
};

struct ChainEntries {
  int inner_count, count;
  const int32_t *inner_row, *inner_column;  // among the inner unknowns, and then the border
  const int32_t *row, *place;               // `place` counts from the band's left edge
  const int32_t* source;                    // [inner_count + count] the entry's row of `values`
  const double* values;                     // each in its equation's period
};

struct ChainSolve {
  const double *factors, *rhs;
  bool transpose;
  double* solution;
};

struct SparseProduct {
  int rows, columns, entries;
  const int32_t *row, *column;
  const double *weight, *values;
  double* product;
};

struct Kernels {
  void (*largest)(const double* values, int rows, double* largest, Span);
  void (*sparse_product)(const SparseProduct&, Span);
  void (*factor_feeder)(const Feeder&, const FeederFactoring&, Span);
  void (*eliminate_feeder)(const Feeder&, const FeederElimination&, Span);
  void (*substitute_feeder)(const Feeder&, const FeederSubstitution&, Span);
  void (*factor_drivers)(const Routes&, const DriversFactoring&, Span);
  void (*solve_drivers)(const Routes&, const DriversSolve&, Span);
  void (*least_costs)(const Streets&, const LeastCosts&, Span);
  void (*factor_chain)(const Chain&, const ChainEntries&, double* factors, Span);
  void (*solve_chain)(const Chain&, const ChainSolve&, Span);
};

// `vectorised.cc`, compiled for two, four and eight lanes at a time.
extern const Kernels kernels2, kernels4, kernels8;

}  // namespace jaxeq
