// All the kernel's memory: workspaces that are kept between calls, each with its last set-up.
//
// A call whose matrices have the same bytes as an earlier one's takes over its set-up, which costs
// a comparison instead of a factorisation. A set-up is a function of those bytes alone, so no
// answer depends on what is remembered.
#pragma once

#include <list>
#include <memory>
#include <mutex>
#include <new>

#include "pivot/setup.h"

namespace wolfe {

// The bytes of a pair of matrices as the caller has them: P and R, or A and G.
struct Source {
  const std::byte* data[2] = {};
  int rows[2] = {};
  int n = 0;
  bool single = false;

  [[nodiscard]] size_t entries(int i) const { return static_cast<size_t>(rows[i]) * n; }
  [[nodiscard]] size_t bytes(int i) const {
    return entries(i) * (single ? sizeof(float) : sizeof(double));
  }
  bool operator==(const Source&) const = default;

  [[nodiscard]] bool has_same_entries(const Source& other) const {
    const auto same = [&](int i) {
      return rows[i] == other.rows[i] &&
             (rows[i] == 0 || std::memcmp(data[i], other.data[i], bytes(i)) == 0);
    };
    return n == other.n && single == other.single && same(0) && same(1);
  }
};

// A workspace whose first two layers are the set-up of a cost, and that of rows with it.
class Memory {
 public:
  Workspace scratch;  // above the layers

  Memory() = default;
  Memory(const Memory&) = delete;
  Memory& operator=(const Memory&) = delete;

  [[nodiscard]] size_t bytes() const { return bytes_; }
  [[nodiscard]] bool remembers() const { return cost_.copy.n > 0; }

  [[nodiscard]] bool remembers(const Source& cost, const Source& rows) const {
    return rows_.copy.has_same_entries(rows) && cost_.copy.has_same_entries(cost);
  }

  // Starts afresh with at least this much.
  void reserve(size_t bytes) {
    cost_ = rows_ = {};
    block_.reset();
    bytes_ = 0;
    block_.reset(new std::byte[bytes + Workspace::alignment]);
    start_ = aligned(block_.get());
    bytes_ = bytes;
  }

  // The caller's addresses mean nothing after a call, but they have been compared if `matched`.
  void begin_call(const Source& cost, const Source& rows, bool matched) {
    cost_.source = matched ? cost : Source{};
    rows_.source = matched ? rows : Source{};
  }

  // Gives `problem` its matrices, and returns their set-up. Those that are the same throughout the
  // batch are to be remembered. It empties `scratch`.
  [[gnu::flatten]] Setup& set_up(Problem& problem, const Source& cost, const Source& rows,
                                 bool remember_cost, bool remember_rows, const Tolerances& tol) {
    if (!cost_.holds(cost)) {
      rows_ = {};
      scratch = Workspace(start_, bytes_);
      cost_.load(cost, remember_cost, scratch);
      problem.P = cost_.matrices[0];
      problem.R = cost_.matrices[1];
      cost_setup_ = new (scratch.take<CostSetup>(1)) CostSetup(problem, tol, scratch);
      cost_.end = scratch.mark();
    }
    problem.P = cost_.matrices[0];
    problem.R = cost_.matrices[1];
    if (!rows_.holds(rows) || copies_ != problem.copies) {
      scratch.rewind(cost_.end);
      rows_.load(rows, remember_rows, scratch);
      problem.A = rows_.matrices[0];
      problem.G = rows_.matrices[1];
      setup_ = new (scratch.take<Setup>(1)) Setup(*cost_setup_, problem, scratch);
      copies_ = problem.copies;
      rows_.end = scratch.mark();
    }
    problem.A = rows_.matrices[0];
    problem.G = rows_.matrices[1];
    scratch.rewind(rows_.end);
    return *setup_;
  }

 private:
  struct Layer {
    Source source;  // where in this call its matrices came from
    Source copy;    // of their bytes, if they are remembered
    Dense matrices[2];
    size_t end = 0;

    bool holds(const Source& wanted) {
      if (source != wanted && copy.has_same_entries(wanted)) source = wanted;
      return source == wanted;
    }

    void load(const Source& from, bool remember, Workspace& ws) {
      *this = {};
      Source own = from;
      for (int i = 0; i < 2; ++i) {
        if (from.rows[i] == 0) continue;
        if (remember) {
          own.data[i] = static_cast<std::byte*>(
              std::memcpy(ws.take<std::byte>(from.bytes(i)), from.data[i], from.bytes(i)));
        }
        matrices[i] = {.data = reinterpret_cast<const double*>(own.data[i]), .rows = from.rows[i]};
        if (!from.single) continue;
        const auto* narrow = reinterpret_cast<const float*>(from.data[i]);
        const auto count = static_cast<int>(from.entries(i));
        matrices[i].data = ws.vector(count, [&](int j) {
                               __builtin_prefetch(narrow + j + 1024);
                               return j + lanes <= count ? wolfe::load(narrow + j, lanes)
                                                         : wolfe::load(narrow + j, count - j);
                             }).data;
      }
      source = from;
      if (remember) copy = own;
    }
  };

  std::unique_ptr<std::byte[]> block_;
  std::byte* start_ = nullptr;
  size_t bytes_ = 0;
  Layer cost_, rows_;
  CostSetup* cost_setup_ = nullptr;
  Setup* setup_ = nullptr;
  int copies_ = 0;
};

// A thread takes from the pool the memory that remembers its matrices, or the least recently used.
class PooledMemory {
 public:
  PooledMemory(const Source& cost, const Source& rows) {
    Pool& shared = pool();
    const std::lock_guard lock(shared.mutex);
    const auto find = [&](auto condition) {
      return std::find_if(shared.idle.begin(), shared.idle.end(), condition);
    };
    auto chosen = find([&](const Memory& memory) { return memory.remembers(cost, rows); });
    const bool matched = chosen != shared.idle.end();
    if (!matched) chosen = find([](const Memory& memory) { return !memory.remembers(); });
    if (chosen == shared.idle.end() && shared.idle.size() >= most_idle) --chosen;
    if (chosen == shared.idle.end()) {
      own_.emplace_back();
    } else {
      own_.splice(own_.begin(), shared.idle, chosen);
    }
    memory().begin_call(cost, rows, matched);
  }

  PooledMemory(const PooledMemory&) = delete;
  PooledMemory& operator=(const PooledMemory&) = delete;

  Memory& memory() { return own_.front(); }

  // Without this the memory is freed, as it must be if a set-up was left half done.
  void release() {
    if (memory().bytes() > most_bytes) return;
    Pool& shared = pool();
    const std::lock_guard lock(shared.mutex);
    shared.idle.splice(shared.idle.begin(), own_);
    size_t bytes = 0;
    for (const Memory& idle : shared.idle) bytes += idle.bytes();
    for (; shared.idle.size() > most_idle || bytes > most_bytes; shared.idle.pop_back()) {
      bytes -= shared.idle.back().bytes();
    }
  }

 private:
  static constexpr size_t most_idle = 8, most_bytes = size_t{256} << 20;

  struct Pool {
    std::mutex mutex;
    std::list<Memory> idle;  // the most recently used first
  };

  // Never destroyed, since a thread may still be solving when the process exits.
  static Pool& pool() {
    static Pool* const shared = new Pool;
    return *shared;
  }

  std::list<Memory> own_;
};

}  // namespace wolfe
