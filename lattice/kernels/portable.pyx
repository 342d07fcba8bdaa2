"""Kernels that need no vector instructions: the processor's features, random numbers, layouts, sums, a heartbeat."""

from libc.math cimport M_PI, cos, log, sin, sqrt
from libc.stdint cimport int64_t, uint64_t

include "address.pxi"
include "flags.pxi"
include "node_sum.pxi"
include "exact_sum.pxi"

cdef extern from "<poll.h>" nogil:
    enum: POLLIN
    struct pollfd:
        int fd
        short events
    int poll(pollfd* watched, unsigned long count, int milliseconds)

cdef extern from "<sys/time.h>" nogil:
    int utimes(const char* path, const void* times)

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


def fill_random(out, sites, uint64_t seed, uint64_t stream, uint64_t event, uint64_t purpose, bint gaussian):
    """Fill row k with the numbers of global site sites[k]: unit Gaussians, or uniform in (0, 1).

    Numbers 4j … 4j + 3 come from the counter (j, site, event, purpose) under the key (seed, stream).
    """
    cdef uint64_t word[4]
    cdef double value[4]
    cdef double radius, angle
    cdef Py_ssize_t k, j, i, count = len(sites), width = out.shape[1]
    cdef double* rows = <double*>address(out, count * width * sizeof(double), sizeof(double), True)
    cdef const int64_t* site = <int64_t*>address(sites, count * sizeof(int64_t), sizeof(int64_t), False)
    for k in range(count):
        for j in range((width + 3) // 4):
            word[0], word[1], word[2], word[3] = j, site[k], event, purpose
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
                rows[k * width + 4 * j + i] = value[i]


cdef int copy_lanes(
    target_real* target, Py_ssize_t sites, Py_ssize_t lanes, const source_real* source, Py_ssize_t source_sites,
    Py_ssize_t source_lanes, Py_ssize_t size, const int* origin, double scale,
) except -1:
    cdef Py_ssize_t k, lane, i
    cdef const source_real* values
    cdef target_real* out
    for k in range(sites):
        for lane in range(lanes):
            out = target + k * size * lanes + lane
            if origin[0] < 0:
                for i in range(size):
                    out[i * lanes] = 0
            elif origin[0] < source_sites and 0 <= origin[1] < source_lanes:
                values = source + origin[0] * size * source_lanes + origin[1]
                for i in range(size):
                    out[i * lanes] = <target_real>(scale * values[i * source_lanes])
            else:
                raise ValueError("the field does not match its layout")
            origin += 2
    return 0


def regroup(target, source, origin, double scale):
    """target[k, :, lane] = scale * source[s, :, l] for (s, l) = origin[k, lane], or zero where s < 0."""
    cdef Py_ssize_t n, size, lanes, m = source.shape[0], source_lanes = source.shape[2]
    n, size, lanes = target.shape
    cdef Py_ssize_t to_bytes = target.itemsize, from_bytes = source.itemsize
    cdef void* to = address(target, n * size * lanes * to_bytes, to_bytes, True)
    cdef void* values = address(source, m * size * source_lanes * from_bytes, from_bytes, False)
    cdef const int* places = <int*>address(origin, 2 * n * lanes * sizeof(int), sizeof(int), False)
    if to_bytes == 8 and from_bytes == 8:
        copy_lanes[double, double](<double*>to, n, lanes, <double*>values, m, source_lanes, size, places, scale)
    elif to_bytes == 8 and from_bytes == 4:
        copy_lanes[double, float](<double*>to, n, lanes, <float*>values, m, source_lanes, size, places, scale)
    elif to_bytes == 4 and from_bytes == 8:
        copy_lanes[float, double](<float*>to, n, lanes, <double*>values, m, source_lanes, size, places, scale)
    elif to_bytes == 4 and from_bytes == 4:
        copy_lanes[float, float](<float*>to, n, lanes, <float*>values, m, source_lanes, size, places, scale)
    else:
        raise ValueError("expected float32 or float64")


def start_of(array):
    """The address of an array's first byte."""
    return <size_t>address(array, array.nbytes, 1, False)


def keep_touching(const char* path, int descriptor, double seconds):
    """Set the time of a file every so many seconds, without the interpreter, until `descriptor` can be read."""
    cdef pollfd watched
    watched.fd = descriptor
    watched.events = POLLIN
    with nogil:
        while poll(&watched, 1, <int>(1000 * seconds)) <= 0:
            utimes(path, NULL)
