// Draws each walk's action by inverting the distribution: a branch, then a piece, then an edge.
#pragma once

#include "cuda/scores.h"

namespace polo::cuda {

// Finds the item at which a running sum of probabilities passes `left`, given 32 at a time. If
// rounding keeps the sum short, that is the last open item. All fields are equal across lanes.
struct Inversion {
  double left;  // once found, what remains of it at the item's start
  i64 item;     // keeps its first value if no item is open, as when all are NaN
  bool found = false;

  // `prob` belongs to item `first + lane()`.
  POLO_DEVICE void feed(i64 first, double prob) {
    const double sum = warp_scan(prob);
    const unsigned open = ballot(prob > 0), past = ballot(prob > 0 && sum > left);
    if (past) {
      item = first + first_lane(past), found = true;
    } else if (open) {
      item = first + last_lane(open);
    }
    left -= shuffle(past ? sum - prob : sum, past ? first_lane(past) : kWarp - 1);
  }
};

// A warp for each walk.
template <typename T>
struct SampleActions {
  Scores<T> scores;
  const i64* state;
  const T* noise;
  i64 *relation, *neighbour;
  T* log_prob;

  explicit SampleActions(Reader a)
      : scores(a),
        state(a["state"]),
        noise(a["noise"]),
        relation(a["relation"]),
        neighbour(a["neighbour"]),
        log_prob(a["log_prob"]) {}

  POLO_DEVICE i64 draw_branch(i64 own, double u) const {
    const i64 end = scores.branch_ptr[own + 1];
    Inversion draw{u, end - 1};
    for (i64 from = scores.branch_ptr[own]; from < end && !draw.found; from += kWarp) {
      const i64 branch = from + lane();
      draw.feed(from, branch < end ? std::exp(scores.branch_log_prob(branch)) : T(0));
    }
    return draw.item;
  }

  POLO_DEVICE Inversion draw_piece(i64 branch, double u) const {
    const i64 end = scores.piece_ptr[branch + 1];
    const Softmax<T> whole = scores.within(branch);
    Inversion draw{u, end - 1};
    for (i64 from = scores.piece_ptr[branch]; from < end && !draw.found; from += kWarp) {
      const i64 piece = from + lane();
      T sum = 0;
      if (piece < end) sum = Softmax<T>::load(scores.piece_softmax, piece).from(whole.peak).sum;
      draw.feed(from, sum / whole.sum);
    }
    return draw;
  }

  POLO_DEVICE void operator()(i64 walk) const {
    const i64 branch = draw_branch(state[walk], noise[2 * walk]);
    const Inversion outer = draw_piece(branch, noise[2 * walk + 1]);
    const Edges piece = scores.piece_at(outer.item);
    const T own = scores.edge_log_prob(piece);
    Inversion inner{outer.found ? outer.left : 2.0, 0};
    inner.feed(0, std::exp(own));
    if (lane() == inner.item) {
      relation[walk] = piece.relation;
      neighbour[walk] = scores.neighbour(piece, lane());
      log_prob[walk] = scores.branch_log_prob(branch) + own;
    }
  }
};

}  // namespace polo::cuda
