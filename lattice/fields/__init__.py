"""The gauge field and the Wilson operator.

gauge.py and wilson.py take and return plain arrays. packed_links.py, hopping.py and fermion_matrix.py do their work in
the kernels' layout, and are what the solvers use. physics.py defines the physics parameters and the quarks, in the
terms of definitions.py. stout.py smears the links that the quarks see, and flow.py has the Wilson flow.
"""
