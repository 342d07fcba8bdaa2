"""Gauge kernels: all that is computed from the links alone, in double precision.

Links are an aligned array [vector site, 72, lane] and momenta [vector site, 32, lane]. Lanes that hold no
site are zero and stay so.
"""

include "simd.pxi"
include "su3.pxi"
include "neighbours.pxi"
include "exchange.pxi"
include "motion.pxi"
include "plaquettes.pxi"
include "hermitian.pxi"
include "field_strength.pxi"
include "rectangles.pxi"
include "stout.pxi"
include "flow.pxi"
include "spin.pxi"
include "site_matrix.pxi"
include "clover.pxi"
