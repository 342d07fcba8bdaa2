# CG for the sources of a batch. They share the links, the messages and the sum, and each has its own α and β.

cdef inline double share_of(const Sum* total, int source) noexcept nogil:
    cdef int i
    cdef double value = 0
    for i in range(source * BATCH_SITES, (source + 1) * BATCH_SITES):
        value += total.lanes[i]
    return value


cdef vec by_source(const double* values) noexcept nogil:
    cdef real lanes[LANES]
    cdef int i
    for i in range(LANES):
        lanes[i] = values[i * BATCH // LANES]
    return load_loose(lanes)


cdef class BatchCG:
    """`add_up()` must replace `sums`, 8 doubles for each source, by their sums over the ranks, or be None."""

    cdef Matrix matrix
    cdef double* sums
    cdef object add_up, array

    def __init__(self, Matrix matrix not None, sums, add_up):
        if matrix.outer.tables.form != SHARED:
            raise ValueError("the matrix is not that of a batch")
        self.matrix, self.array, self.add_up = matrix, sums, add_up
        self.sums = <double*>address(sums, BATCH * SUMS * sizeof(double), sizeof(double), True)

    def iterate(self, solution, residual, direction, double shift, spin_weights, targets, limits):
        """`Matrix.iterate` with a target and a limit for each source. A source that has reached one stands still."""
        cdef Py_ssize_t count = self.matrix.count
        cdef vec* x = writing(solution, count)
        cdef vec* r = writing(residual, count)
        cdef vec* p = writing(direction, count)
        cdef double w[2]
        cdef double target[BATCH]
        cdef double reached[BATCH]
        cdef double alpha[BATCH]
        cdef double beta[BATCH]
        cdef double moves[BATCH]
        cdef Py_ssize_t limit[BATCH]
        cdef Py_ssize_t done[BATCH]
        cdef bint active[BATCH]
        cdef Sum norms[2]
        cdef Sweep job
        cdef double looked = now()
        cdef int i, s, running = 0
        if sizeof(real) != 4:
            raise TypeError("a batch is in single precision")
        w[0], w[1] = spin_weights
        for s in range(BATCH):
            target[s], limit[s], done[s], reached[s] = targets[s], limits[s], 0, NAN
            active[s] = limit[s] > 0
            running += active[s]
        with nogil:
            half_squares(norms, NULL, r, count)
            while running:
                self.matrix.normal_sweeps(&job, self.matrix.product, p, r, shift)
                for s in range(BATCH):
                    for i in range(SUMS):
                        self.sums[s * SUMS + i] = share_of(&job.sums[i] if i < 6 else &norms[i - 6], s)
                if self.add_up is not None:
                    with gil:
                        self.add_up()
                running = 0
                for s in range(BATCH):
                    alpha[s], beta[s], moves[s] = 0, 1, active[s]
                    if active[s]:
                        done[s] += 1
                        reached[s] = cg_step(&alpha[s], &beta[s], self.sums + s * SUMS, w)
                        active[s] = reached[s] > target[s] and done[s] < limit[s]
                        running += active[s]
                cg_update(
                    norms, NULL, x, r, p, self.matrix.product, by_source(alpha), by_source(beta),
                    by_source(moves) * splat(w[0]), by_source(moves) * splat(w[1]), count,
                )
                look_for_signals(&looked)
        return [(done[s], reached[s]) for s in range(BATCH)]
