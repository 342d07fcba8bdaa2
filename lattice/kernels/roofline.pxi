# The two limits of a core, for benchmarks: fused multiply-adds in registers, and reads from memory.

cdef enum:
    CHAINS = 12  # independent ones, enough to fill two pipelines of latency 6
    UNROLLED = 4  # so that the loop's branch, wherever it falls in memory, costs nothing


def multiply_adds(Py_ssize_t rounds, double factor):
    """Do nothing but multiply and add. Returns the operations done, and a sum that keeps them alive."""
    cdef vec chains[CHAINS]
    cdef vec a = splat(factor), b = splat(1 - factor)
    cdef Py_ssize_t _
    cdef int i, _turn
    cdef Sum total
    for i in range(CHAINS):
        chains[i] = splat(i + factor)
    for _ in range(rounds):
        for _turn in range(UNROLLED):
            for i in range(CHAINS):
                chains[i] = chains[i] * a + b
    clear(&total)
    for i in range(CHAINS):
        add_to(&total, chains[i])
    return 2 * LANES * CHAINS * UNROLLED * rounds, value_of(&total)
