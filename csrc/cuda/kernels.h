// The kernels by name, and the grid that they run on. A GPU and an emulated warp share this.
#pragma once

#include "cuda/action_log_prob.h"
#include "cuda/actions_backward.h"
#include "cuda/expand_beam.h"
#include "cuda/match_metapath.h"
#include "cuda/sample_actions.h"
#include "cuda/score_actions.h"

namespace polo::cuda {

// A kernel with a warp for each of its items. The grid may have fewer warps than that.
template <typename Kernel>
struct ByWarp {
  Kernel kernel;
  i64 items;

  i64 warps() const { return items; }
  POLO_DEVICE void operator()(i64 warp, i64 grid_warps) const {
    for (i64 item = warp; item < items; item += grid_warps) kernel(item);
  }
};

// A kernel with a lane for each of its items. It must not shuffle or vote.
template <typename Kernel>
struct ByLane {
  Kernel kernel;
  i64 items;

  i64 warps() const { return (items + kWarp - 1) / kWarp; }
  POLO_DEVICE void operator()(i64 warp, i64 grid_warps) const {
    for (i64 item = warp * kWarp + lane(); item < items; item += grid_warps * kWarp) kernel(item);
  }
};

// Reads the arguments of the kernel that is called `name`, and passes it to `run` unless it has
// no items.
template <typename Run>
class Dispatcher {
 public:
  Dispatcher(i64 items, const Arguments& arguments, Run run)
      : items_(items), reader_{arguments}, run_(run) {}

  void operator()(const std::string& name) const {
    if (name == "find_hidden") return start<ByLane, FindHidden>();
    if (name == "count_pieces") return start_typed<ByLane, CountPieces>();
    if (name == "find_actions") return start_typed<ByLane, FindActions>();
    if (name == "score_pieces") return start_typed<ByWarp, ScorePieces>();
    if (name == "score_branches") return start_typed<ByWarp, ScoreBranches>();
    if (name == "score_states") return start_typed<ByWarp, ScoreStates>();
    if (name == "sample_actions") return start_typed<ByWarp, SampleActions>();
    if (name == "action_log_prob") return start_typed<ByWarp, ActionLogProb>();
    if (name == "branches_backward") return start_typed<ByWarp, BranchesBackward>();
    if (name == "pieces_backward") return start_typed<ByWarp, PiecesBackward>();
    if (name == "bound_pieces") return start<ByLane, BoundPieces>();
    if (name == "expand_pieces") return start<ByWarp, ExpandPieces>();
    if (name == "match_metapath") return start<ByLane, MatchMetapath>();
    throw std::invalid_argument("there is no kernel called " + name);
  }

 private:
  template <template <typename> class Grid, typename Kernel>
  void start() const {
    const Grid<Kernel> grid{Kernel(reader_), items_};
    if (items_ > 0) run_(grid);
  }

  template <template <typename> class Grid, template <typename> class Kernel>
  void start_typed() const {
    if (reader_["query"].is("float64")) return start<Grid, Kernel<double>>();
    start<Grid, Kernel<float>>();
  }

  i64 items_;
  Reader reader_;
  Run run_;
};

}  // namespace polo::cuda
