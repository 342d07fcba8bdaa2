"""Kernels that need no vector instructions: the processor's features, random numbers, and changes of layout."""

from libc.math cimport M_PI, cos, log, sin, sqrt
from libc.stdint cimport int64_t, uint64_t

cdef extern from *:
    """
    #define high_product(a, b) ((uint64_t)(((unsigned __int128)(a) * (b)) >> 64))
    #if defined(__x86_64__)
    #define has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define has_avx512() \
        (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && has_avx2())
    #else
    #define has_avx2() 0
    #define has_avx512() 0
    #endif
    #if defined(__aarch64__)
    #define has_neon() 1
    #else
    #define has_neon() 0
    #endif
    """
    uint64_t high_product(uint64_t a, uint64_t b) noexcept nogil
    bint has_avx2()
    bint has_avx512()
    bint has_neon()

ctypedef fused source_real:
    float
    double

ctypedef fused target_real:
    float
    double


def instruction_sets():
    """Those that this processor and its operating system support, the slowest first."""
    if has_neon():
        return ["neon"]
    return ["baseline"] + ["avx2"] * bool(has_avx2()) + ["avx512"] * bool(has_avx512())


cdef inline void philox(uint64_t* word, uint64_t key0, uint64_t key1) noexcept nogil:
    """Philox4x64-10 of Salmon, Moraes, Dror and Shaw: a keyed permutation of four words."""
    cdef uint64_t first = 0xD2E7470EE14C6C93ULL, second = 0xCA5A826395121157ULL
    cdef int _
    for _ in range(10):
        word[0], word[1], word[2], word[3] = (
            high_product(second, word[2]) ^ word[1] ^ key0,
            second * word[2],
            high_product(first, word[0]) ^ word[3] ^ key1,
            first * word[0],
        )
        key0 += 0x9E3779B97F4A7C15ULL
        key1 += 0xBB67AE8584CAA73BULL


def fill_random(
    double[:, ::1] out, const int64_t[::1] sites, uint64_t seed, uint64_t stream, uint64_t event,
    uint64_t purpose, bint gaussian,
):
    """Fill row k with the numbers of global site sites[k]: unit Gaussians, or uniform in (0, 1).

    Numbers 4j … 4j + 3 come from the counter (j, site, event, purpose) under the key (seed, stream).
    """
    cdef uint64_t word[4]
    cdef double value[4]
    cdef double radius, angle
    cdef Py_ssize_t k, j, i, width = out.shape[1]
    if out.shape[0] != sites.shape[0]:
        raise ValueError("one row a site")
    for k in range(out.shape[0]):
        for j in range((width + 3) // 4):
            word[0], word[1], word[2], word[3] = j, sites[k], event, purpose
            philox(word, seed, stream)
            for i in range(4):
                value[i] = (<int64_t>(word[i] >> 12) + 0.5) / 4503599627370496.0
            if gaussian:
                for i in range(0, 4, 2):
                    radius = sqrt(-2 * log(value[i]))
                    angle = 2 * M_PI * value[i + 1]
                    value[i] = radius * cos(angle)
                    value[i + 1] = radius * sin(angle)
            for i in range(min(4, width - 4 * j)):
                out[k, 4 * j + i] = value[i]


def regroup(
    target_real[:, :, ::1] target, const source_real[:, :, ::1] source, const int[:, :, ::1] origin, double scale
):
    """target[k, :, lane] = scale * source[s, :, l] for (s, l) = origin[k, lane], or zero where s < 0."""
    cdef Py_ssize_t k, lane, i, size = target.shape[1], lanes = target.shape[2], step = source.shape[2]
    cdef const source_real* values
    cdef target_real* out
    if source.shape[1] != size or origin.shape[0] != target.shape[0] or origin.shape[1] != lanes:
        raise ValueError("the fields do not match their layouts")
    for k in range(target.shape[0]):
        for lane in range(lanes):
            out = &target[k, 0, lane]
            if origin[k, lane, 0] < 0:
                for i in range(size):
                    out[i * lanes] = 0
            elif origin[k, lane, 0] < source.shape[0] and 0 <= origin[k, lane, 1] < step:
                values = &source[origin[k, lane, 0], 0, origin[k, lane, 1]]
                for i in range(size):
                    out[i * lanes] = <target_real>(scale * values[i * step])
            else:
                raise ValueError("the fields do not match their layouts")
