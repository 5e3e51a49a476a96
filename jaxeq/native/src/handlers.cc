// XLA's way into the vectorised kernels. Every type, size and index is checked here, before it is used.
#include "call.h"
#include "lanes.h"

namespace jaxeq {
namespace {

const Kernels& kernels() {
#ifdef __x86_64__
  if (instructions() == Instructions::kAvx512) return kernels8;
  if (instructions() == Instructions::kAvx2) return kernels4;
#endif
  return kernels2;
}

// Sorts `count` items into `lists` lists, keeping their order. An item whose list is -1 is left out.
template <typename T, typename ListOf, typename Item>
Lists<T> sort_into(int64_t lists, int64_t count, ListOf list_of, Item item) {
  Lists<T> sorted;
  sorted.starts.assign(lists + 2, 0);
  for (int64_t i = 0; i < count; ++i) {
    if (list_of(i) >= 0) ++sorted.starts[list_of(i) + 2];
  }
  for (int64_t list = 0; list < lists; ++list) sorted.starts[list + 2] += sorted.starts[list + 1];
  sorted.items.resize(sorted.starts.back());
  for (int64_t i = 0; i < count; ++i) {
    if (list_of(i) >= 0) sorted.items[sorted.starts[list_of(i) + 1]++] = item(i);
  }
  return sorted;
}

void largest(Call& call) {
  const int rows = call.size();
  const double* values = call.rows("values", rows);
  call.run(kernels().largest, values, rows, call.out_rows("largest", 1));
}

void sparse_product(Call& call) {
  const int rows = call.size(), columns = call.size(), entries = call.size();
  const SparseProduct arrays{rows,
                             columns,
                             entries,
                             call.indices("row", entries, rows),
                             call.indices("column", entries, columns),
                             call.numbers("weight", entries),
                             call.rows("values", columns),
                             call.out_rows("product", rows)};
  call.run(kernels().sparse_product, arrays);
}

Feeder read_feeder(Call& call) {
  Feeder f{};
  f.roots = call.size(), f.lines = call.size(), f.trunk = call.size();
  f.prosumers = call.size(), f.suppliers = call.size();
  const int buses = f.roots + f.lines;
  f.parent = call.indices("parent", f.lines, buses);
  f.bus = call.indices("bus", f.prosumers, buses);
  f.supplier = call.indices("suppliers", f.suppliers, f.prosumers);
  f.resistance = call.numbers("resistance", f.lines), f.reactance = call.numbers("reactance", f.lines);
  f.conductance = call.numbers("conductance", buses), f.susceptance = call.numbers("susceptance", buses);
  require(f.trunk <= f.lines, "trunk", "is longer than the feeder");
  for (int k = 0; k < f.lines; ++k) require(f.parent[k] < f.roots + k, "parent", "is out of order");
  for (int s = 0; s < f.suppliers; ++s) {
    require(f.bus[f.supplier[s]] < f.roots + f.trunk, "suppliers", "holds one that is off the trunk");
  }
  return f;
}

void factor_feeder(Call& call) {
  const Feeder f = read_feeder(call);
  const FeederFactoring arrays{call.rows("along", f.lines),
                               call.rows("across", f.lines),
                               call.rows("inverse_curvature", f.lines),
                               call.rows("utility_slope", f.prosumers),
                               call.rows("diagonal", f.variables()),
                               call.out_opaque("factors", f.factors()),
                               call.out_rows("slopes", int64_t{f.suppliers} * f.suppliers)};
  call.run(kernels().factor_feeder, f, arrays);
}

void eliminate_feeder(Call& call) {
  const Feeder f = read_feeder(call);
  const FeederElimination arrays{call.opaque("factors", f.factors()), call.rows("rhs", f.variables()),
                                 call.size() ? -1.0 : 1.0, call.out_opaque("eliminated", f.eliminated()),
                                 call.out_rows("prices", f.suppliers)};
  call.run(kernels().eliminate_feeder, f, arrays);
}

void substitute_feeder(Call& call) {
  const Feeder f = read_feeder(call);
  const FeederSubstitution arrays{call.opaque("factors", f.factors()),
                                  call.rows("rhs", f.variables()),
                                  call.opaque("eliminated", f.eliminated()),
                                  call.rows("loads", f.suppliers),
                                  call.size() ? -1.0 : 1.0,
                                  call.out_rows("step", f.variables())};
  call.run(kernels().substitute_feeder, f, arrays);
}

Routes read_routes(Call& call) {
  Routes net{};
  net.routes = call.size(), net.groups = call.size(), net.links = call.size();
  net.stations = call.size(), net.suppliers = call.size(), net.weighted = call.size();
  const int detours = call.size(), entries = call.size();
  const int32_t* group = call.indices("group", net.routes, net.groups);
  net.station = call.indices("station", net.routes, net.stations + 1);
  net.supplier = call.indices("supplier", net.stations, net.suppliers);
  net.detour = call.indices("detour", net.routes, detours);
  const int32_t *owner = call.indices("owner", entries, detours),
                *link = call.indices("link", entries, net.links);
  const double* sign = call.numbers("sign", entries);
  net.time_weight = call.numbers("time_weight", net.groups);
  net.station_unit = call.numbers("station_unit", net.stations),
  net.trip_cost = *call.numbers("trip_cost", 1);

  require(std::is_sorted(group, group + net.routes), "group", "is out of order");
  for (int g = 0; g <= net.groups; ++g)
    net.first.push_back(std::lower_bound(group, group + net.routes, g) - group);
  net.entries = sort_into<Routes::Entry>(
      detours, entries, [&](int64_t i) { return sign[i] != 0 ? owner[i] : -1; },
      [&](int64_t i) { return Routes::Entry{link[i], sign[i]}; });
  for (int detour = 0; detour < detours; ++detour) {
    int last = -1;
    for (const auto& entry : net.entries[detour])
      require(entry.link > last, "link", "is out of order"), last = entry.link;
  }
  return net;
}

DriversSlopes read_slopes(Call& call, const Routes& net) {
  return {call.rows("demand", net.groups), call.rows("link_slope", net.links),
          call.rows("price_slopes", int64_t{net.suppliers} * net.suppliers), call.rows("charge_kwh", 1)};
}

void factor_drivers(Call& call) {
  const Routes net = read_routes(call);
  const DriversFactoring arrays{read_slopes(call, net), call.rows("station_slope", net.stations),
                                call.rows("diagonal", net.variables()),
                                call.out_opaque("factors", net.factors())};
  call.run(kernels().factor_drivers, net, arrays);
}

void solve_drivers(Call& call) {
  const Routes net = read_routes(call);
  const DriversSolve arrays{read_slopes(call, net),
                            call.opaque("factors", net.factors()),
                            call.rows("rhs", net.variables()),
                            call.rows("prices", net.suppliers),
                            call.size() != 0,
                            call.out_rows("step", net.variables()),
                            call.out_rows("loads", net.suppliers)};
  call.run(kernels().solve_drivers, net, arrays);
}

void least_costs(Call& call) {
  Streets net{};
  net.vertices = call.size(), net.links = call.size(), net.sources = call.size();
  net.gates = call.size(), net.fuels = call.size();
  const int64_t degree = call.size(), pairs = call.size(), stations = call.size();
  require(net.fuels <= 2, "target", "has more than two fuels");
  const int32_t* incoming = call.indices("incoming", degree * net.vertices, net.links + 1);
  const int32_t* tail = call.indices("tail", degree * net.vertices, net.vertices);
  net.source_vertex = call.indices("source_vertex", net.sources, net.vertices);
  net.source_home = call.indices("source_home", net.sources, net.vertices);
  net.gate_entry = call.indices("entry", net.gates, net.vertices);
  net.gate_exit = call.indices("exit", net.gates, net.vertices);
  net.gate_link = call.indices("link", net.gates, net.links + 1);
  net.gate_station = call.indices("station", net.gates, stations);
  const int32_t* target = call.indices("target", net.fuels * pairs, int64_t{net.vertices} * net.sources);
  const double* trips = call.numbers("trips", net.fuels * pairs);
  net.source_weight = call.numbers("source_weight", net.sources);
  net.leaving = sort_into<Streets::Arc>(
      net.vertices, degree * net.vertices, [&](int64_t i) { return incoming[i] < net.links ? tail[i] : -1; },
      [&](int64_t i) { return Streets::Arc{static_cast<int>(i % net.vertices), incoming[i]}; });
  net.trips = sort_into<Streets::Trip>(
      net.fuels * net.sources, net.fuels * pairs,
      [&](int64_t i) { return (i >= pairs) * net.sources + target[i] % net.sources; },
      [&](int64_t i) { return Streets::Trip{target[i] / net.sources, trips[i]}; });
  const LeastCosts arrays{call.rows("link_time", net.links), call.rows("link_money", net.links),
                          call.rows("station_time", stations), call.rows("station_money", stations),
                          call.out_rows("totals", 2)};
  call.run(kernels().least_costs, net, arrays);
}

Chain read_chain(Call& call) {
  Chain c{call.size(), call.size(), call.size(), call.size(), call.size(), call.size(), nullptr};
  const bool small = int64_t{c.periods} * (c.inner + c.outer) < 1 << 28;
  require(small && c.outer > 0 && c.inner + c.border < 1 << 14, "sizes", "is out of range");
  c.border_place = call.indices("border", c.border, c.below + c.above + 1);
  const auto [first, last] = std::minmax_element(c.border_place, c.border_place + c.border);
  require(!c.border || *last - *first <= std::min(c.below, c.above), "border", "is wider than the band");
  return c;
}

void factor_chain(Call& call) {
  const Chain c = read_chain(call);
  const int inner_count = call.size(), count = call.size();
  const ChainEntries entries{inner_count,
                             count,
                             call.indices("inner_row", inner_count, c.inner + c.border),
                             call.indices("inner_column", inner_count, c.inner + c.border),
                             call.indices("row", count, c.outer),
                             call.indices("place", count, c.below + c.above + 1),
                             call.indices("source", inner_count + count, inner_count + count),
                             call.rows("values", (int64_t{inner_count} + count) * c.periods)};
  call.run(kernels().factor_chain, c, entries, call.out_rows("factors", c.factors()));
}

void solve_chain(Call& call) {
  const Chain c = read_chain(call);
  const int64_t order = int64_t{c.periods} * (c.inner + c.outer);
  const ChainSolve arrays{call.rows("factors", c.factors()), call.rows("rhs", order), call.size() != 0,
                          call.out_rows("solution", order)};
  call.run(kernels().solve_chain, c, arrays);
}

template <void (*kernel)(Call&)>
ffi::Error guarded(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Span<const int64_t> sizes,
                   ffi::ThreadPool pool) {
  try {
    Call call(arguments, results, sizes, pool);
    kernel(call);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("A kernel of jaxeq refused its input: ") + error.what());
  }
}

}  // namespace
}  // namespace jaxeq

#define JAXEQ_HANDLER(name)                                                        \
  JAXEQ_EXPORT XLA_FFI_Error* jaxeq_##name(XLA_FFI_CallFrame* frame) {             \
    static const auto* handler = xla::ffi::Ffi::Bind()                             \
                                     .RemainingArgs()                              \
                                     .RemainingRets()                              \
                                     .Attr<xla::ffi::Span<const int64_t>>("sizes") \
                                     .Ctx<xla::ffi::ThreadPool>()                  \
                                     .To(jaxeq::guarded<jaxeq::name>)              \
                                     .release();                                   \
    return handler->Call(frame);                                                   \
  }

JAXEQ_HANDLER(largest)
JAXEQ_HANDLER(sparse_product)
JAXEQ_HANDLER(factor_feeder)
JAXEQ_HANDLER(eliminate_feeder)
JAXEQ_HANDLER(substitute_feeder)
JAXEQ_HANDLER(factor_drivers)
JAXEQ_HANDLER(solve_drivers)
JAXEQ_HANDLER(least_costs)
JAXEQ_HANDLER(factor_chain)
JAXEQ_HANDLER(solve_chain)
