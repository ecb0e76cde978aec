// Measures what this machine can do at best: fused multiply-adds, and gathers of 64-float rows.
// Usage: machine TABLE_ROWS. Prints GFLOP/s and GB/s over all OpenMP threads.
#include <omp.h>

#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

typedef float Vec __attribute__((vector_size(64)));
struct Row {
  Vec part[4];
};

template <typename Work>
double best_rate(double amount, const Work& work) {
  double best = 0;
  for (int repeat = 0; repeat < 5; ++repeat) {
    float sink = 0;
    const double start = omp_get_wtime();
#pragma omp parallel reduction(+ : sink)
    sink += work(omp_get_thread_num());
    best = std::max(best, amount * omp_get_max_threads() / (omp_get_wtime() - start) / 1e9);
    volatile float keep = sink;
    (void)keep;
  }
  return best;
}

int main(int, char** argv) {
  constexpr int kChains = 12, kSteps = 1 << 24, kGathers = 1 << 22;
  const double flops = best_rate(2.0 * 16 * kChains * kSteps, [](int thread) {
    Vec x[kChains], total{};
    for (int i = 0; i < kChains; ++i) x[i] = Vec{} + static_cast<float>(i + thread);
    for (int step = 0; step < kSteps; ++step) {
      for (Vec& v : x) v = v * 0.999f + 0.001f;
    }
    for (const Vec& v : x) total += v;
    float sum = 0;
    for (int i = 0; i < 16; ++i) sum += total[i];
    return sum;
  });

  const std::vector<Row> table(std::atol(argv[1]), Row{});
  std::vector<int> index(1L * kGathers * omp_get_max_threads());
  std::mt19937 random;
  for (int& i : index) i = random() % table.size();
  const double bytes = best_rate(1.0 * sizeof(Row) * kGathers, [&](int thread) {
    Vec total{};
    for (long i = 1L * thread * kGathers; i < (thread + 1L) * kGathers; ++i) {
      const Row& row = table[index[i]];
      total += (row.part[0] + row.part[1]) + (row.part[2] + row.part[3]);
    }
    return total[0] + total[15];
  });
  std::printf("%f %f\n", flops, bytes);
}
