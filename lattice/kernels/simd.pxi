# Vectors of real and complex numbers, one lattice site a lane.
#
# The build defines VECTOR_BYTES and REAL_BYTES, so one source serves every instruction set and precision.
# To Cython a `vec` is a number; the C compiler knows that it is a vector.

include "address.pxi"

cdef extern from *:
    """
    #include <stdint.h>
    #include <string.h>
    #if REAL_BYTES == 8
    typedef double real;
    typedef int64_t lane_index;
    #else
    typedef float real;
    typedef int32_t lane_index;
    #endif
    #define LANES (VECTOR_BYTES / REAL_BYTES)
    typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
    typedef lane_index mask __attribute__((vector_size(VECTOR_BYTES)));

    /* Small helpers only dissolve into registers if they are inlined without fail. */
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline))

    #define splat(x) ((real)(x) - (vec){0})
    #define lane(v, i) ((v)[i])
    static CYTHON_INLINE vec load_loose(const real *p) { vec v; memcpy(&v, p, sizeof v); return v; }
    static CYTHON_INLINE void store_loose(real *p, vec v) { memcpy(p, &v, sizeof v); }
    static CYTHON_INLINE vec where_positive(vec c, vec a, vec b) {
        mask m = (mask)(c > splat(0));
        return (vec)(((mask)a & m) | ((mask)b & ~m));
    }
    #define prefetch(p, count, level) \
        for (size_t byte = 0; byte < (count) * sizeof(vec); byte += 64) \
            __builtin_prefetch((const char *)(p) + byte, 0, level)
    #define prefetch_near(p, count) prefetch(p, count, 3)
    #define prefetch_far(p, count) prefetch(p, count, 2)
    static CYTHON_INLINE const vec *reread(const vec *p) { __asm__ volatile("" : "+r"(p)); return p; }
    #define rarely(x) __builtin_expect(x, 0)
    #if defined(__clang__)
    #define settle(p) __asm__ volatile("" : : "r"(p) : "memory")
    #else
    #define settle(p)
    #endif
    #include "shuffles.h"
    """
    ctypedef double real
    ctypedef double vec
    ctypedef long mask
    enum: LANES
    vec splat(double x) noexcept nogil
    double lane(vec v, int i) noexcept nogil
    vec load_loose(const real* p) noexcept nogil
    void store_loose(real* p, vec v) noexcept nogil
    # a in the lanes where c > 0, and b in the others.
    vec where_positive(vec c, vec a, vec b) noexcept nogil
    # Ask for `count` vectors in the first level of the cache, or in the second.
    void prefetch_near(const vec* p, int count) noexcept nogil
    void prefetch_far(const vec* p, int count) noexcept nogil
    # The same pointer. The compiler loads its values again, where it would keep them and run out of registers.
    const vec* reread(const vec* p) noexcept nogil
    bint rarely(bint condition) noexcept nogil
    # Finish the work on an array. Without this, clang puts it off, runs out of registers, and takes twice as long.
    void settle(void* p) noexcept nogil
    # Lane i of the result is lane m[i] of a; for `merge`, of a followed by b.
    vec shuffle(vec a, mask m) noexcept nogil
    vec merge(vec a, vec b, mask m) noexcept nogil

cdef extern from "narrow.h":
    enum: BATCH
    enum: BATCH_SITES
    vec repeated(const real* values) noexcept nogil
    vec high_halves(vec v) noexcept nogil
    vec low_halves(vec v) noexcept nogil
    vec two_halves(vec high, vec low, double factor) noexcept nogil

ctypedef struct cvec:
    vec re
    vec im

# A running sum in double precision, whatever the precision of its terms.
ctypedef struct Sum:
    double lanes[LANES]


cdef inline cvec pair(vec re, vec im) noexcept nogil:
    cdef cvec z
    z.re = re
    z.im = im
    return z


cdef inline vec real_at(const real* values, int i, bint shared) noexcept nogil:
    """Vector i of an array. If that is `shared` by a batch, it has the lanes of one source only."""
    return repeated(values + i * BATCH_SITES) if shared else (<const vec*>values)[i]


cdef inline cvec complex_at(const real* values, int i, bint shared) noexcept nogil:
    return pair(real_at(values, i, shared), real_at(values, i + 1, shared))


cdef inline cvec conj(cvec a) noexcept nogil:
    return pair(a.re, -a.im)


cdef inline cvec times(cvec a, cvec b) noexcept nogil:
    return pair(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


cdef inline cvec plus_times(cvec z, cvec a, cvec b) noexcept nogil:
    return pair(z.re + a.re * b.re - a.im * b.im, z.im + a.re * b.im + a.im * b.re)


cdef inline cvec minus_times(cvec z, cvec a, cvec b) noexcept nogil:
    return pair(z.re - a.re * b.re + a.im * b.im, z.im - a.re * b.im - a.im * b.re)


cdef inline void clear(Sum* total) noexcept nogil:
    cdef int i
    for i in range(LANES):
        total.lanes[i] = 0


cdef inline void add_to(Sum* total, vec term) noexcept nogil:
    cdef int i
    for i in range(LANES):
        total.lanes[i] += lane(term, i)


cdef inline void add_or_keep(Sum* total, vec* terms, Py_ssize_t place, vec term) noexcept nogil:
    """Add the term to the total, or store it for a reproducible sum if there is an array of `terms`."""
    if rarely(terms != NULL):
        terms[place] = term
    else:
        add_to(total, term)


cdef inline double value_of(const Sum* total) noexcept nogil:
    cdef int i
    cdef double value = 0
    for i in range(LANES):
        value += total.lanes[i]
    return value


cdef vec* reading(object array, Py_ssize_t count) except? NULL:
    return <vec*>address(array, count * sizeof(vec), sizeof(vec), False)


cdef vec* writing(object array, Py_ssize_t count) except? NULL:
    return <vec*>address(array, count * sizeof(vec), sizeof(vec), True)
