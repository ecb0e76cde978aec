// The log probability of given actions.
#pragma once

#include "cuda/scores.h"

namespace polo::cuda {

// A warp for each action.
template <typename T>
struct ActionLogProb {
  Scores<T> scores;
  const i64* place;  // 32 * piece + lane, or negative if the action is not open
  T* log_prob;

  explicit ActionLogProb(Reader a) : scores(a), place(a["place"]), log_prob(a["log_prob"]) {}

  POLO_DEVICE void operator()(i64 action) const {
    const i64 at = place[action];
    if (at < 0) {
      if (lane() == 0) log_prob[action] = closed<T>();
      return;
    }
    const Edges piece = scores.piece_at(at / kWarp);
    const T own = scores.edge_log_prob(piece);
    if (lane() == at % kWarp) log_prob[action] = scores.branch_log_prob(piece.branch) + own;
  }
};

}  // namespace polo::cuda
