// The kernel's entry point from XLA: it checks a call's shapes, and spreads its batch over threads.
#include <algorithm>
#include <array>
#include <atomic>
#include <memory>
#include <optional>
#include <vector>

#include "ffi/kernel.h"
#include "xla/ffi/api/ffi.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace ffi = xla::ffi;

namespace wolfe {
namespace {

constexpr int names = static_cast<int>(Name::count);
constexpr int64_t largest_size = 1 << 25;  // so that no index within one problem overflows

using Buffers = std::array<std::optional<ffi::AnyBuffer>, names>;

int rank_of(Name name) {
  return name == Name::P || name == Name::R || name == Name::A || name == Name::G ? 2 : 1;
}

// The length of an axis, counted from the last.
int64_t length(const ffi::AnyBuffer& buffer, size_t from_end) {
  const auto shape = buffer.dimensions();
  return from_end < shape.size() ? shape[shape.size() - 1 - from_end] : 1;
}

int64_t first_length(const Call& call, Name name) {
  switch (name) {
    case Name::R:
    case Name::s:
      return call.fit_rows;
    case Name::A:
    case Name::b:
      return call.equalities;
    case Name::G:
    case Name::h_lower:
    case Name::h:
    case Name::penalty:
    case Name::quadratic_penalty:
      return call.rows;
    case Name::warm_start:
    case Name::w:
    case Name::inputs:
      return call.n + call.equalities + call.rows;
    case Name::t_max:
      return 1;
    default:
      return call.n;
  }
}

bool describe_sizes(const Buffers& buffers, Call& call) {
  const auto size = [&](Name name) {
    const auto& buffer = buffers[static_cast<int>(name)];
    const int64_t own = buffer ? length(*buffer, rank_of(name) - 1) : 0;
    return own <= largest_size ? static_cast<int>(own) : -1;
  };
  call.n = size(Name::q);
  call.equalities = size(Name::A);
  call.rows = size(Name::G);
  call.fit_rows = size(Name::R);
  for (int i = 0; i < names; ++i) {
    const auto& buffer = buffers[i];
    if (buffer)
      call.axes =
          std::max(call.axes, static_cast<int>(buffer->dimensions().size()) - rank_of(Name(i)));
  }
  if (call.n < 1 || std::min({call.equalities, call.rows, call.fit_rows}) < 0 ||
      call.axes > most_axes)
    return false;
  if (int64_t{call.n} * std::max({call.n, call.equalities, call.rows, call.fit_rows}) >
      largest_size)
    return false;
  call.count = 1;
  for (int axis = 0; axis < call.axes; ++axis) {  // from the last
    call.shape[axis] = 1;
    for (int i = 0; i < names; ++i) {
      const auto& buffer = buffers[i];
      const int64_t own = buffer ? length(*buffer, axis + rank_of(Name(i))) : 1;
      if (own != 1) call.shape[axis] = own;
    }
    if (__builtin_mul_overflow(call.count, call.shape[axis], &call.count)) return false;
  }
  return true;
}

bool describe_operand(const ffi::AnyBuffer& buffer, Name name, ffi::DataType real, Call& call) {
  const int rank = rank_of(name);
  const int64_t first = first_length(call, name), second = rank == 2 ? call.n : 1;
  const ffi::DataType type = name == Name::warm_start ? ffi::S8 : real;
  Operand& operand = call.operands[static_cast<int>(name)];
  operand = {.data = static_cast<const std::byte*>(buffer.untyped_data()),
             .bytes = first * second * ffi::ByteWidth(type),
             .count = 1,
             .varies = 0};
  for (int axis = 0; axis < call.axes; ++axis) {
    const int64_t own = length(buffer, axis + rank);
    if (own != 1 && own != call.shape[axis]) return false;
    operand.count *= own;
    operand.varies |= own != 1 ? 1U << axis : 0;
  }
  return buffer.element_type() == type && length(buffer, rank - 1) == first &&
         (rank == 1 || length(buffer, 0) == second);
}

bool describe_results(ffi::RemainingRets results, Call& call) {
  const int64_t real = call.single ? 4 : 8, constraints = call.n + call.equalities + call.rows;
  const int64_t x = real * call.n, y = real * call.equalities, z = real * call.rows;
  const auto have_bytes = [&](std::initializer_list<int64_t> each, size_t count) {
    for (size_t i = 0; i < count && results.size() == count; ++i) {
      const auto result = results.get<ffi::AnyBuffer>(i);
      if (!result.has_value()) return false;
      ffi::Result<ffi::AnyBuffer> buffer = result.value();
      if (static_cast<int64_t>(buffer->size_bytes()) != call.count * each.begin()[i]) return false;
      call.results[i] = static_cast<std::byte*>(buffer->untyped_data());
    }
    return results.size() == count;
  };
  if (call.job == Job::find_active_set) return have_bytes({constraints}, 1);
  if (call.job == Job::solve_at_basis) return have_bytes({x, real * constraints}, 2);
  if (call.job == Job::follow_path) {
    const auto first = results.get<ffi::AnyBuffer>(0);
    if (!first.has_value()) return false;
    ffi::Result<ffi::AnyBuffer> t = first.value();
    const int64_t points = length(*t, 0);
    call.breakpoints = static_cast<int>(points);
    return points > 0 && points <= INT32_MAX / 2 &&
           have_bytes({real * points, x * points, 4, 4}, 4);
  }
  return have_bytes({x, real, y, z, x, 4, 4, real, real, constraints, x, y, z, x, 4 * constraints},
                    call.job == Job::solve ? most_results - 1 : most_results);
}

int64_t count_columns(const Call& call) {
  uint32_t varies = 0;
  for (int i = 0; i < names; ++i) {
    if (Name(i) != Name::q && Name(i) != Name::s && Name(i) != Name::inputs)
      varies |= call.operands[i].varies;
  }
  int64_t columns = 1;
  for (int axis = call.axes - 1; axis >= 0 && (varies >> axis) == 0; --axis)
    columns *= call.shape[axis];
  return call.job == Job::solve_at_basis ? std::max<int64_t>(columns, 1) : 1;
}

bool describe(ffi::RemainingArgs operands, int32_t present, ffi::RemainingRets results,
              Call& call) {
  Buffers buffers;
  for (int i = 0, next = 0; i < names; ++i) {
    if (((present >> i) & 1) == 0) continue;
    const auto buffer = operands.get<ffi::AnyBuffer>(next++);
    if (!buffer.has_value()) return false;
    buffers[i] = buffer.value();
  }
  const auto& q = buffers[0];
  if (!q || !describe_sizes(buffers, call)) return false;
  call.single = q->element_type() == ffi::F32;
  for (int i = 0; i < names; ++i) {
    const auto& buffer = buffers[i];
    if (buffer && !describe_operand(*buffer, Name(i), call.single ? ffi::F32 : ffi::F64, call))
      return false;
  }
  call.columns = count_columns(call);
  return describe_results(results, call);
}

// Roughly what one problem takes, with all its columns.
double microseconds(const Call& call) {
  const double n = call.n + call.equalities;
  return 0.3 +
         0.004 * (n + call.rows + call.fit_rows) * n * (static_cast<double>(call.columns) + n / 30);
}

// Hands out a batch in small ranges, so that the threads finish together.
struct Cursor {
  int64_t end, step;
  std::atomic<int64_t> next = 0;

  static Range advance(void* self) {
    Cursor& cursor = *static_cast<Cursor*>(self);
    const int64_t begin =
        std::min(cursor.next.fetch_add(cursor.step, std::memory_order_relaxed), cursor.end);
    return {.begin = begin, .end = std::min(begin + cursor.step, cursor.end)};
  }
};

// What must outlive the handler, while other threads are still at work.
struct SharedCall {
  Call call;
  std::vector<int32_t> levels;
  Cursor cursor;
};

ffi::Error outcome(bool had_memory) {
  if (had_memory) return ffi::Error::Success();
  return {ffi::ErrorCode::kResourceExhausted, "wolfe_jax ran out of memory"};
}

ffi::Future finished(const ffi::Error& error) {
  ffi::CountDownPromise promise(1);
  ffi::Future future(promise);
  promise.CountDown(error);
  return future;
}

// Waiting in a thread of the pool could deadlock it, so the last one to finish fulfils a promise.
ffi::Future run_on_threads(const Call& call, int64_t threads, ffi::ThreadPool pool) {
  constexpr double microseconds_per_range = 50;
  const auto shared = std::make_shared<SharedCall>();
  shared->call = call;
  if (call.job == Job::solve_by_levels) shared->levels.assign(call.levels, call.levels + call.rows);
  shared->call.levels = shared->levels.data();
  shared->cursor.end = call.count / call.columns;
  shared->cursor.step = 1 + static_cast<int64_t>(microseconds_per_range / microseconds(call));
  ffi::CountDownPromise promise(threads);
  ffi::Future future(promise);
  auto work = [shared, promise]() mutable {
    promise.CountDown(outcome(run(shared->call, Cursor::advance, &shared->cursor)));
  };
  for (int64_t thread = 1; thread < threads; ++thread) {
    try {
      pool.Schedule(decltype(work)(work));
    } catch (const std::bad_alloc&) {
      promise.CountDown();
    }
  }
  work();
  return future;
}

ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                   int32_t job, int32_t present, double tol, int32_t max_iter, bool with_retries,
                   bool implicit_only, ffi::Span<const int32_t> levels) {
  constexpr double microseconds_per_thread = 100;
  Call call{};
  call.job = Job(job);
  call.with_retries = with_retries;
  call.implicit_only = implicit_only;
  call.tol = tol;
  call.max_iter = max_iter;
  call.levels = levels.begin();
  if (job < 0 || job >= static_cast<int>(Job::count) ||
      !describe(operands, present, results, call) ||
      (call.job == Job::solve_by_levels && levels.size() != static_cast<size_t>(call.rows))) {
    return finished(ffi::Error::InvalidArgument("wolfe_jax's kernel got arrays that do not fit"));
  }
  const int64_t problems = call.count / call.columns;
  const auto count = static_cast<double>(problems);
  if (const double useful = std::min(count, count * microseconds(call) / microseconds_per_thread);
      useful >= 2) {
    const int64_t threads = std::min(static_cast<int64_t>(useful), pool.num_threads());
    try {
      if (threads > 1) return run_on_threads(call, threads, pool);
    } catch (const std::bad_alloc&) {
      return finished(outcome(false));
    }
  }
  Cursor cursor = {.end = problems, .step = problems};
  return finished(outcome(call.count == 0 || run(call, Cursor::advance, &cursor)));
}

}  // namespace
}  // namespace wolfe

#ifdef _WIN32
#define WOLFE_EXPORT extern "C" __declspec(dllexport)
#else
#define WOLFE_EXPORT extern "C" __attribute__((visibility("default")))
#endif

WOLFE_EXPORT XLA_FFI_Error* WolfeRun(XLA_FFI_CallFrame* frame) {
  static auto* const handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .Attr<int32_t>("job")
                                   .Attr<int32_t>("present")
                                   .Attr<double>("tol")
                                   .Attr<int32_t>("max_iter")
                                   .Attr<bool>("with_retries")
                                   .Attr<bool>("implicit_only")
                                   .Attr<ffi::Span<const int32_t>>("levels")
                                   .To(wolfe::handle)
                                   .release();
  return handler->Call(frame);
}

// The version of the FFI's headers that this was built with.
WOLFE_EXPORT int wolfe_ffi_major() { return XLA_FFI_API_MAJOR; }
WOLFE_EXPORT int wolfe_ffi_minor() { return XLA_FFI_API_MINOR; }

WOLFE_EXPORT int wolfe_lanes() { return wolfe::built_lanes; }

// The widest vectors that both the processor and the operating system support.
WOLFE_EXPORT int wolfe_widest_lanes() {
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0, saved_state = 0;
  if (__get_cpuid(1, &a, &b, &c, &d) == 0 || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 2;
  asm volatile("xgetbv" : "=a"(saved_state), "=d"(d) : "c"(0));
  if (__get_cpuid_count(7, 0, &a, &b, &c, &d) == 0 || !has(b, bit_AVX2) || !has(saved_state, 0x06))
    return 2;
  return has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) && has(saved_state, 0xE6) ? 8 : 4;
#else
  return 2;
#endif
}
