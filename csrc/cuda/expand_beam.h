// One step of beam search. A query's `width` best paths lie in the `width` pieces whose own best
// paths are best, so only those pieces are written out. torch's sort does the two selections.
#pragma once

#include "cuda/scores.h"

namespace polo::cuda {

// Rounding keeps this monotone in `logit`, so a piece's peak gives exactly its best path's score.
POLO_DEVICE float path_score(const Scores<float>& scores, const float* score, const Edges& piece,
                             float logit) {
  const float base = score[piece.state] + scores.branch_log_prob(piece.branch);
  return base + scores.within(piece.branch).log_prob(logit);
}

// A lane for each piece: the score of its best path, and its number of edges.
struct BoundPieces {
  Scores<float> scores;
  const float* score;
  float* best;
  i64* count;

  explicit BoundPieces(Reader a)
      : scores(a), score(a["score"]), best(a["best"]), count(a["count"]) {}

  POLO_DEVICE void operator()(i64 index) const {
    const Edges piece = scores.piece_at(index);
    const float peak = Softmax<float>::load(scores.piece_softmax, index).peak;
    best[index] = path_score(scores, score, piece, peak);
    count[index] = piece.count;
  }
};

// A warp for each kept piece: writes its paths from `start` on.
struct ExpandPieces {
  Scores<float> scores;
  const float* score;
  const i64 *kept, *start;
  i64 *parent, *relation, *neighbour;
  float* total;

  explicit ExpandPieces(Reader a)
      : scores(a),
        score(a["score"]),
        kept(a["kept"]),
        start(a["start"]),
        parent(a["parent"]),
        relation(a["relation"]),
        neighbour(a["neighbour"]),
        total(a["total"]) {}

  POLO_DEVICE void operator()(i64 index) const {
    const Edges piece = scores.piece_at(kept[index]);
    const float logit = scores.logit(piece);
    if (lane() < piece.count) {
      const i64 path = start[index] + lane();
      parent[path] = piece.state, relation[path] = piece.relation;
      neighbour[path] = scores.neighbour(piece, lane());
      total[path] = path_score(scores, score, piece, logit);
    }
  }
};

}  // namespace polo::cuda
